"""What a route needs of its caller beyond what the gate asks, and how the API describes it."""

from fastapi import APIRouter, Depends, HTTPException, Request
from fastapi.security import HTTPBearer
from pydantic import BaseModel, Field

from controller_service.station.rest.problems import documented
from reactor_core.access import Role

TOKEN = Depends(
    HTTPBearer(
        scheme_name="token",
        description="Needed only if the controller was started with `--credentials`.",
        auto_error=False,  # the gate has checked it; this only describes it
    )
)
ACCESS_REFUSALS = documented(
    {
        401: "There is no token, or no user has it",
        403: "The user's role does not allow it, or the request names a foreign host or origin",
    }
)

router = APIRouter(tags=["access"])


def require_role(request: Request, needed: Role) -> None:
    role: Role = request.state.role
    if not role.includes(needed):
        raise HTTPException(403, f"this needs the role {needed}, and yours is {role}")


async def _require_engineer(request: Request) -> None:
    require_role(request, Role.ENGINEER)


ENGINEERS_ONLY = [Depends(_require_engineer)]


class Me(BaseModel):
    user: str | None = Field(description="Null if the controller runs without credentials.")
    role: Role


@router.get("/me")
async def who_am_i(request: Request) -> Me:
    """Whose token this is. Without credentials, everyone may do what an engineer may."""
    return Me(user=getattr(request.state, "user", None), role=request.state.role)
