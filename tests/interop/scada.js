// Does with node-opcua's client what a SCADA tool does, and writes what it saw to FOLDER/seen.json.
// node scada.js URL FOLDER [HANDOUT [USER PASSWORD]]: with a handout's certificate it encrypts, and
// trusts only the certificates in FOLDER/trusted/certs.
import { writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import {
  AttributeIds,
  DataType,
  MessageSecurityMode,
  OPCUACertificateManager,
  OPCUAClient,
  ObjectIds,
  SecurityPolicy,
  TimestampsToReturn,
  UserTokenType,
  callConditionRefresh,
  constructEventFilter,
} from "node-opcua";

const PATIENCE_MS = 60_000;
const EVENT_FIELDS = ["ConditionId", "EventId", "ConditionName", "AckedState.Id", "ClientUserId"];

const [url, folder, handout, user, password] = process.argv.slice(2);

function createClient() {
  const encrypted = {
    securityMode: MessageSecurityMode.SignAndEncrypt,
    securityPolicy: SecurityPolicy.Basic256Sha256,
    certificateFile: `${handout}/certificate.pem`,
    privateKeyFile: `${handout}/key.pem`,
  };
  return OPCUAClient.create({
    clientCertificateManager: new OPCUACertificateManager({ rootFolder: folder }),
    connectionStrategy: { maxRetry: 0 },
    ...(handout && encrypted),
  });
}

function identity() {
  if (!user) return { type: UserTokenType.Anonymous };
  return { type: UserTokenType.UserName, userName: user, password };
}

async function until(what, find) {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await sleep(50)) {
    const found = find();
    if (found) return found;
  }
  throw new Error(`waited in vain for ${what}`);
}

// From Objects by browse names alone, as a person picks a tag.
async function browse(session, path) {
  let node = "ObjectsFolder";
  for (const name of path.split("/")) {
    const { references } = await session.browse({ nodeId: node, resultMask: 63 });
    node = references.find((reference) => reference.browseName.name === name).nodeId;
  }
  return node;
}

async function read(session, path) {
  const nodeId = await browse(session, path);
  const { value, statusCode } = await session.read({ nodeId, attributeId: AttributeIds.Value });
  return { node: nodeId.value, value: value.value, status: statusCode.name };
}

async function write(session, path, value, sentAs) {
  const nodeId = await browse(session, path);
  const dataType = sentAs ?? (await session.getBuiltInDataType(nodeId));
  const content = { value: { dataType, value } };
  return (await session.write({ nodeId, attributeId: AttributeIds.Value, value: content })).name;
}

async function watch(subscription, path) {
  const nodeId = await browse(subscription.session, path);
  const item = await subscription.monitor(
    { nodeId, attributeId: AttributeIds.Value },
    { samplingInterval: 100, queueSize: 100 },
    TimestampsToReturn.Both,
  );
  const values = [];
  item.on("changed", ({ value }) => values.push(value.value));
  await until(`the first value of ${path}`, () => values.length);
  return values;
}

async function operate(session, subscription) {
  const floatAtLimit = await write(session, "reactor/Setpoints/cB", 1.2, DataType.Float);
  const setpoints = await watch(subscription, "reactor/Setpoints/cB");
  const modes = await watch(subscription, "reactor/ActualMode");
  const measurements = await watch(subscription, "reactor/Measurements/cB");
  const writes = {
    floatAtLimit,
    tooHigh: await write(session, "reactor/Setpoints/cB", 5),
    setpoint: await write(session, "reactor/Setpoints/cB", 1.15),
    mode: await write(session, "reactor/Mode", 0),
    design: await write(session, "reactor/Design", "pi"),
  };
  await until("notifications", () => setpoints[1] && modes.includes(0) && measurements[3]);
  return { writes, setpoints, modes, measurements };
}

async function readHistory(session) {
  const nodeId = await browse(session, "reactor/Measurements/cB");
  const now = new Date();
  const result = await session.readHistoryValue(nodeId, new Date(now - 3_600_000), now);
  return result.historyData.dataValues.map((each) => [each.sourceTimestamp, each.value.value]);
}

async function acknowledge(session, subscription, name) {
  const item = await subscription.monitor(
    { nodeId: ObjectIds.Server, attributeId: AttributeIds.EventNotifier },
    { filter: constructEventFilter(EVENT_FIELDS), queueSize: 100 },
    TimestampsToReturn.Both,
  );
  const events = [];
  item.on("changed", (fields) => {
    events.push(Object.fromEntries(EVENT_FIELDS.map((key, at) => [key, fields[at].value])));
  });
  const event = (isAcknowledged) =>
    events.find((each) => each.ConditionName === name && each["AckedState.Id"] === isAcknowledged);
  await callConditionRefresh(session, subscription.subscriptionId);
  const { ConditionId, EventId } = await until(`the alarm ${name}`, () => event(false));
  const status = await session.acknowledgeCondition(ConditionId, EventId, "seen from node-opcua");
  if (!status.isGood()) return { status: status.name };
  const { ClientUserId } = await until("its acknowledgement", () => event(true));
  return { status: status.name, by: ClientUserId };
}

const client = createClient();
await client.connect(url);
try {
  const session = await client.createSession(identity());
  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 100,
    publishingEnabled: true,
  });
  const seen = {
    measurement: await read(session, "reactor/Measurements/cB"),
    range: (await read(session, "reactor/Setpoints/cB/EURange")).value,
    unit: (await read(session, "reactor/Setpoints/cB/EngineeringUnits")).value.displayName.text,
    ...(await operate(session, subscription)),
    history: await readHistory(session),
    acknowledgement: await acknowledge(session, subscription, "cB_bad"),
  };
  writeFileSync(`${folder}/seen.json`, JSON.stringify(seen));
  await session.close();
} finally {
  await client.disconnect();
}
