// node cuts.js URL NAMESPACE TAG FOLDER VALUE...: a subscriber behind a network that is cut once for
// each two values, while a second client writes them. Prints what it heard, and its idle traffic.
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import {
  AttributeIds,
  DataType,
  OPCUACertificateManager,
  OPCUAClient,
  TimestampsToReturn,
} from "node-opcua";

const [url, namespace, tag, folder, ...texts] = process.argv.slice(2);
const [first, ...values] = texts.map(Number);
const sockets = new Set();
let [isCut, requests] = [false, 0];

const network = createServer((near) => {
  if (isCut) return near.destroy();
  const far = connect(Number(new URL(url).port), "127.0.0.1");
  near.on("data", () => requests++);
  for (const [from, to] of [[near, far], [far, near]]) {
    sockets.add(from.on("error", () => {}).on("close", () => to.destroy()));
    from.pipe(to);
  }
});
await new Promise((listening) => network.listen(0, "127.0.0.1", listening));

async function open(address) {
  const client = OPCUAClient.create({
    clientCertificateManager: new OPCUACertificateManager({ rootFolder: folder }),
    connectionStrategy: { initialDelay: 100, maxDelay: 200, maxRetry: -1 },
  });
  await client.connect(address);
  return [client, await client.createSession()];
}

async function until(condition) {
  while (!condition()) await sleep(20);
}

const [, writer] = await open(url);
const nodeId = `ns=${(await writer.readNamespaceArray()).indexOf(namespace)};s=${tag}`;
const target = { nodeId, attributeId: AttributeIds.Value };
const write = (value) =>
  writer.write({ ...target, value: { value: { dataType: DataType.Double, value } } });

await write(first);
const [client, session] = await open(`opc.tcp://127.0.0.1:${network.address().port}`);
const subscription = await session.createSubscription2({
  requestedPublishingInterval: 50,
  requestedMaxKeepAliveCount: 20,
  publishingEnabled: true,
});
const settings = { samplingInterval: 0, queueSize: 100 };
const heard = [];
const item = await subscription.monitor(target, settings, TimestampsToReturn.Both);
item.on("changed", (data) => heard.push(data.value.value));
await until(() => heard.length);

for (let next = 0; next < values.length; next += 2) {
  isCut = true;
  sockets.forEach((socket) => socket.destroy());
  await until(() => client.isReconnecting);
  await write(values[next]);
  await write(values[next + 1]);
  isCut = false;
  await until(() => heard.at(-1) === values[next + 1] && !client.isReconnecting);
}
requests = 0;
await sleep(1000);
console.log(JSON.stringify({ heard, requests }));
process.exit(0);
