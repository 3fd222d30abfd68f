"""Live services with credentials."""

import asyncio
import ssl

import httpx
from asyncua import Client
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from reactor_core.access.issuing import create_credentials, handout_folder
from reactor_core.opcua import plant_tags
from tests.support.services import LiveRig


class SecuredRig(LiveRig):
    """Its services run with credentials, and `http` and `with_plant` are the engineer's."""

    def __init__(self, folder, *arguments, **options):
        super().__init__(folder, *arguments, **options)
        self.credentials = create_credentials(folder / "credentials")
        self.url = self.url.replace("http:", "https:")
        self.http.close()
        self.http = self.client("engineer")

    def start(self, command, *flags, env=None):
        return super().start(command, "--credentials", self.credentials.folder, *flags, env=env)

    def handout(self, user):
        return handout_folder(self.credentials.folder, user)

    def secret(self, user, kind):
        return (self.handout(user) / kind).read_text().strip()

    def client(self, user=None):
        trust = ssl.create_default_context(cafile=self.credentials.https.certificate_file)
        trust.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13
        headers = {"Authorization": f"Bearer {self.secret(user, 'token')}"} if user else {}
        return httpx.Client(
            base_url=self.url, headers=headers, verify=trust, timeout=90, trust_env=False
        )

    def with_plant(self, action):
        async def session():
            client = Client(self.plant_url, timeout=30, watchdog_intervall=30)
            client.application_uri = "urn:reactorloop:user:engineer"
            await client.set_security(
                SecurityPolicyBasic256Sha256,
                self.handout("engineer") / "certificate.pem",
                self.handout("engineer") / "key.pem",
                server_certificate=self.credentials.plant.certificate_file,
            )
            async with client:
                index = await client.get_namespace_index(plant_tags.NAMESPACE)
                return await action(client, lambda name: client.get_node(f"ns={index};s={name}"))

        return asyncio.run(session())
