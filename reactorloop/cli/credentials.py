"""`credentials`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from reactor_core.errors import BadInputError

app = typer.Typer()


@app.command()
def credentials(
    folder: Annotated[Path, typer.Argument(help="Where they are kept.")],
    name: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST", help="A name or address that clients will use. Repeatable."),
    ] = None,
    add_user: Annotated[str | None, typer.Option(metavar="USER", help="Add a user.")] = None,
    role: Annotated[
        Literal["viewer", "operator", "engineer"] | None,
        typer.Option(help="The added user's role."),
    ] = None,
    certificate: Annotated[
        Path | None,
        typer.Option(help="The added user's own OPC UA certificate. Default: make one."),
    ] = None,
    remove_user: Annotated[str | None, typer.Option(metavar="USER", help="Remove a user.")] = None,
) -> None:
    """Create the certificates and users that --credentials needs, or add or remove a user."""
    from reactor_core.access import Role, issuing

    if sum(asked is not None for asked in (name or None, add_user, remove_user)) > 1:
        raise BadInputError("give only one of --name, --add-user and --remove-user at a time")
    if add_user is not None:
        if role is None:
            raise BadInputError(f"--add-user needs a --role: {', '.join(Role)}")
        handout = issuing.add_user(folder, add_user, Role(role), certificate)
        print(f"Added {add_user} as {role}. Hand over {handout}, then delete it here.")
    elif role or certificate:
        raise BadInputError("--role and --certificate go with --add-user")
    elif remove_user is not None:
        issuing.remove_user(folder, remove_user)
        print(f"Removed {remove_user}. Running services follow by themselves.")
    else:
        made = issuing.create_credentials(folder, name or ())
        print(
            f"Certificates for  {', '.join(made.https.hosts)}\n"
            f"Users             {', '.join(Role)}\n"
            f"Their secrets     {issuing.handout_folder(folder, 'USER')}\n"
            "Hand each user that folder, then delete it here: the services keep only hashes.\n"
            f"Start with: reactorloop up --credentials {folder}"
        )
