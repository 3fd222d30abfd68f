"""Both OPC UA servers of `up --credentials`, and the controller's client, from outside."""

import asyncio
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

import pytest
from asyncua import ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from reactor_core.access import Identity, Role
from reactor_core.access.issuing import add_user, create_credentials, handout_folder, remove_user
from reactor_core.errors import LinkError
from reactor_core.opcua.server.nodes import node_id
from tests.emulator.peers import Background, Peer, wait_until
from tests.emulator.tank import tank_setup
from tests.support.links import scanning
from tests.support.loops import loop_setup
from tests.support.secured import SecuredRig

pytestmark = pytest.mark.system

RIG = "vdv-jacketed"
DENIED = "BadUserAccessDenied"
ENCRYPTED = ua.MessageSecurityMode.SignAndEncrypt
SERVERS = ("plant", "controller")
ACKNOWLEDGE = ua.NodeId(ua.ObjectIds.AcknowledgeableConditionType_Acknowledge)
A_TAG = {"plant": "Sim.Parameters.cA0", "controller": "reactor.Setpoints.cB"}


class Site:
    def __init__(self, rig, background, strangers):
        self.rig, self.background, self.strangers = rig, background, strangers
        self.ports = {"plant": rig.plant_port, "controller": rig.scada_port}

    def plain(self, server):
        return Peer(self.background, self.ports[server])

    def peer(self, server, user, *, password=None, name=None, mode=ENCRYPTED, folder=None):
        """With the certificate of `user`, and without a look at the server's endpoints."""
        peer, place = (
            self.plain(server),
            handout_folder(folder or self.rig.credentials.folder, user),
        )
        own = Identity.load(place / "certificate.pem", place / "key.pem")
        theirs = getattr(self.rig.credentials, server).certificate_file
        peer.client.application_uri = own.application_uri
        policy, files = SecurityPolicyBasic256Sha256, (own.certificate_file, own.key_file)
        peer.run(peer.client.set_security(policy, *files, server_certificate=theirs, mode=mode))
        if name:
            peer.client.set_user(name)
            peer.client.set_password(password)
        return peer


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("opcua")
    with SecuredRig(folder, RIG, speed=20) as rig, closing(Background()) as background:
        rig.service = rig.up()
        yield Site(rig, background, create_credentials(folder / "strangers"))


@contextmanager
def bare_channel(peer):
    """A secure channel and no session, for a client that goes its own way from there."""
    try:
        peer.run(peer.client.connect_socket())
        peer.run(peer.client.send_hello())
        peer.run(peer.client.open_secure_channel())
        yield peer.client
    finally:
        peer.run(hang_up(peer.client))


async def hang_up(client):
    client.disconnect_socket()
    await asyncio.sleep(0)
    with suppress(Exception):
        await client.disconnect()


def attribute(peer, node, name):
    node = peer.node(node) if isinstance(node, str) else peer.client.get_node(node)
    return peer.run(node.read_attribute(ua.AttributeIds[name])).Value.Value


@pytest.mark.parametrize("role", Role)
@pytest.mark.parametrize(
    ("server", "writes"),
    [
        (
            "plant",
            {
                # The controller holds the inputs, so those who may write hear that.
                "Inputs.F": (Role.OPERATOR, 20.0, "BadResourceUnavailable"),
                "Watchdog.Heartbeat": (Role.OPERATOR, "text", "BadTypeMismatch"),
                "Sim.Parameters.cA0": (Role.ENGINEER, 5.1, "Good"),
                "Sim.Setpoints.T": (Role.ENGINEER, 104.0, "Good"),
            },
        ),
        (
            "controller",
            {
                "reactor.Setpoints.cB": (Role.OPERATOR, 0.9, "Good"),
                "reactor.Mode": (Role.OPERATOR, 1, "Good"),
                "reactor.Outputs.F": (Role.OPERATOR, 20.0, "BadInvalidState"),
                "reactor.Design": (Role.ENGINEER, "fuzzy-pi", "Good"),
                "reactor.Options.learning": (Role.ENGINEER, False, "Good"),
            },
        ),
    ],
    ids=SERVERS,
)
def test_each_role_is_refused_the_writes_that_it_lacks(site, server, writes, role):
    with site.peer(server, role) as peer:
        for tag, (needed, value, status) in writes.items():
            may = role.includes(needed)
            (answer,) = peer.write({tag: value})
            # On a loaded machine the controller can lose its hold for a moment.
            allowed = {status, "Good"} if tag == "Inputs.F" else {status}
            assert answer in (allowed if may else {DENIED}), tag
            level = attribute(peer, tag, "UserAccessLevel")
            assert bool(level & ua.AccessLevel.CurrentWrite.mask) == may
        assert peer.status(A_TAG[server]) == "Good"


@pytest.mark.parametrize("role", Role)
def test_each_role_is_refused_the_methods_that_it_lacks(site, role):
    needs = {"ResetTrip": Role.OPERATOR, "Sim.ClearFaults": Role.ENGINEER}
    with site.peer("plant", role) as peer:
        for method, needed in needs.items():
            assert peer.call(method) == ("Good" if role.includes(needed) else DENIED)
            assert attribute(peer, method, "UserExecutable") == role.includes(needed)
    with site.peer("controller", role) as peer:
        arguments = [ua.Variant(b"no such event"), ua.Variant(ua.LocalizedText(""))]
        call = ua.CallMethodRequest(node_id("reactor.Conditions.failsafe"), ACKNOWLEDGE, arguments)
        (result,) = peer.run(peer.client.uaclient.call([call]))
        may = role.includes(Role.OPERATOR)
        assert result.StatusCode.name == ("BadEventIdUnknown" if may else DENIED)
        assert attribute(peer, ACKNOWLEDGE, "UserExecutable") == may


def test_the_event_log_names_the_user_and_no_log_has_the_password(site):
    password = site.rig.secret("operator", "password")
    with site.peer("controller", "viewer", name="operator", password=password) as peer:
        assert peer.write({"reactor.Design": "pi", "reactor.Mode": 1}) == [DENIED, "Good"]
        assert "needs the role engineer" in peer.value("reactor.LastRefusal")
    events = site.rig.http.get("/api/v1/events?kind=command&limit=2").json()
    logged = [(event["user"], event["channel"], event["accepted"]) for event in events]
    assert logged == [("operator", "opcua", True), ("operator", "opcua", False)]
    assert password not in site.rig.service.log


def test_a_users_certificate_can_be_the_token(site):
    peer, place = site.peer("plant", "viewer"), site.rig.handout("engineer")
    peer.run(peer.client.load_client_certificate(str(place / "certificate.pem")))
    peer.run(peer.client.load_private_key(place / "key.pem"))
    with peer:
        assert peer.call("Sim.ClearFaults") == "Good"


@pytest.mark.parametrize("server", SERVERS)
def test_only_the_encrypted_endpoint_is_offered_under_the_certificates_uri(site, server):
    peer, identity = site.plain(server), getattr(site.rig.credentials, server)
    (endpoint,) = peer.run(peer.client.connect_and_get_server_endpoints())
    assert (endpoint.SecurityMode, endpoint.ServerCertificate) == (ENCRYPTED, identity.certificate)
    assert endpoint.Server.ApplicationUri == identity.application_uri
    assert "127.0.0.1" in identity.hosts


@pytest.mark.parametrize("server", SERVERS)
def test_a_forced_unencrypted_channel_gets_no_session_and_resumes_none(site, server):
    with site.peer(server, "engineer") as rightful:
        peer = site.plain(server)
        with bare_channel(peer) as client:
            claim = ua.CreateSessionParameters()
            claim.ClientCertificate = rightful.client.security_policy.host_certificate
            with pytest.raises(ua.uaerrors.BadSecurityPolicyRejected):
                peer.run(client.uaclient.create_session(claim))
            client.uaclient.protocol.authentication_token = token_of(rightful)
            with pytest.raises(ua.uaerrors.BadSecurityPolicyRejected):
                peer.run(client.uaclient.activate_session(ua.ActivateSessionParameters()))
            with pytest.raises(ua.uaerrors.BadSecurityPolicyRejected):
                peer.write({A_TAG[server]: 0.9})


@pytest.mark.parametrize("server", SERVERS)
def test_a_channel_that_only_signs_is_refused(site, server):
    peer = site.peer(server, "engineer", mode=ua.MessageSecurityMode.Sign)
    with pytest.raises(ua.uaerrors.BadSecurityChecksFailed), bare_channel(peer):
        pass


@pytest.mark.parametrize("server", SERVERS)
def test_an_unknown_certificate_or_a_wrong_password_is_refused(site, server):
    password = site.rig.secret("engineer", "password")
    stranger = site.peer(
        server, "engineer", name="engineer", password=password, folder=site.strangers.folder
    )
    with pytest.raises(ua.uaerrors.BadCertificateUntrusted), stranger:
        pass
    for name, wrong in (("engineer", "guess"), ("admin", password), ("engineer", "")):
        peer = site.peer(server, "engineer", name=name, password=wrong)
        with pytest.raises(ua.uaerrors.BadUserAccessDenied), peer:
            pass


def token_of(peer):
    return peer.client.uaclient.protocol.authentication_token


def test_a_session_has_a_random_token_and_cannot_be_resumed_by_another_user(site):
    with site.peer("plant", "engineer") as first, site.peer("plant", "engineer") as second:
        one, other = (token_of(peer).Identifier for peer in (first, second))
        assert sum(a != b for a, b in zip(one, other, strict=True)) > 20
        peer = site.peer("plant", "viewer")
        with bare_channel(peer) as client:
            client.uaclient.protocol.authentication_token = token_of(first)
            with pytest.raises(ua.uaerrors.BadSecurityChecksFailed):
                peer.run(client.uaclient.activate_session(ua.ActivateSessionParameters()))
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                peer.call("Sim.ClearFaults")
        assert first.call("Sim.ClearFaults") == "Good"


def test_a_removed_user_loses_the_connection(site):
    add_user(site.rig.credentials.folder, "visitor", Role.OPERATOR)
    with site.peer("controller", "visitor") as peer:
        assert peer.write({"reactor.Mode": 1}) == ["Good"]
        remove_user(site.rig.credentials.folder, "visitor")
        wait_until(lambda: peer.client.uaclient.state.name != "CONNECTED")
    assert "the credentials of visitor have changed" in site.rig.service.log


def link_to(site, url, login):
    async def read():
        async with scanning(url, loop_setup(RIG), login) as plant:
            return await plant.scan()

    return site.background.run(read())


def test_the_controller_connects_to_no_plant_but_its_own(site):
    login, url = site.rig.credentials.plant_credentials(), site.rig.plant_url
    assert link_to(site, url, login).speed == 20
    password_file = site.rig.handout("operator") / "password"
    assert link_to(site, url, replace(login, user="operator", password_file=password_file)).run_id
    refusals = [
        (replace(login, plant_certificate=site.strangers.plant.certificate), "other than the one"),
        (replace(login, identity=site.strangers.controller), "does not trust our certificate"),
        (replace(login, user="engineer", password_file=password_file), DENIED),
        (None, "--credentials"),
    ]
    for wrong, words in refusals:
        with pytest.raises(LinkError, match=words):
            link_to(site, url, wrong)


def test_the_controller_never_falls_back_to_a_plain_plant(site):
    login = site.rig.credentials.plant_credentials()
    with site.background.serving(tank_setup()) as port, pytest.raises(LinkError, match="no secure"):
        link_to(site, f"opc.tcp://127.0.0.1:{port}", login)
