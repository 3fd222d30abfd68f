// node-opcua's server as the face of the PLC in plc.py, which describes what passes between them.
// With a password it is secured, for the user "dosing", and trusts only the certificates in
// FOLDER/trusted/certs.
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import {
  DataType,
  MessageSecurityMode,
  nodesets,
  OPCUACertificateManager,
  OPCUAServer,
  SecurityPolicy,
  StatusCodes,
  VariantArrayType,
} from "node-opcua";

const BLOCK_MEMBERS = ["Count", "Level", "Alarm"];

const setup = JSON.parse(process.argv[2]);
const { folder, password } = setup;
let scan = { refused: [], ignored: [], delay_wall_s: 0, is_cut: false };

console.log = console.error; // node-opcua's warnings must not mix with the events

function report(kind, details) {
  const at = Number(process.hrtime.bigint()) / 1e9;
  process.stdout.write(`${JSON.stringify({ at, kind, ...details })}\n`);
}

class Server extends OPCUAServer {
  on_request(message, channel) {
    if (scan.is_cut) return channel.abruptlyInterrupt();
    report("request", { name: message.request.schema.name });
    const serve = () => channel.isOpened && super.on_request(message, channel);
    return scan.delay_wall_s ? setTimeout(serve, 1000 * scan.delay_wall_s) : serve();
  }
}

const server = new Server({
  port: setup.port,
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  nodeset_filename: [nodesets.standard, fileURLToPath(new URL("plc-types.xml", import.meta.url))],
  serverCertificateManager: new OPCUACertificateManager({ rootFolder: folder }),
  userCertificateManager: new OPCUACertificateManager({ rootFolder: `${folder}/users` }),
  securityModes: [password ? MessageSecurityMode.SignAndEncrypt : MessageSecurityMode.None],
  securityPolicies: [password ? SecurityPolicy.Basic256Sha256 : SecurityPolicy.None],
  allowAnonymous: !password,
  userManager: { isValidUser: (name, given) => name === "dosing" && given === password },
  serverCapabilities: {
    maxSessions: setup.max_sessions,
    operationLimits: {
      maxNodesPerRead: setup.max_nodes_per_read,
      maxNodesPerWrite: setup.max_nodes_per_write,
    },
  },
});
await server.initialize();

const { addressSpace } = server.engine;
const namespace = addressSpace.registerNamespace(setup.namespace);

const types = addressSpace.getNamespaceIndex("urn:example:types");
const block = addressSpace.findDataType("Block", types);

// node-opcua names a structure's members in lower case.
function toVariant(type, value) {
  if (type === "Block") {
    const members = Object.entries(value).map(([name, each]) => [name.toLowerCase(), each]);
    const content = addressSpace.constructExtensionObject(block, Object.fromEntries(members));
    return { dataType: DataType.ExtensionObject, value: content };
  }
  const arrayType = Array.isArray(value) ? VariantArrayType.Array : VariantArrayType.Scalar;
  return { dataType: DataType[type], arrayType, value };
}

function fromVariant({ dataType, arrayType, value }) {
  if (dataType === DataType.ExtensionObject) {
    return Object.fromEntries(BLOCK_MEMBERS.map((n) => [n, value[n.toLowerCase()]]));
  }
  return arrayType === VariantArrayType.Array ? Array.from(value) : value;
}

const nodes = {};
for (const [id, [type, value]] of Object.entries(setup.tags)) {
  nodes[id] = namespace.addVariable({
    organizedBy: addressSpace.rootFolder.objects,
    nodeId: id,
    browseName: id.slice(2),
    dataType: type === "Block" ? block : (setup.declared[id] ?? type),
    valueRank: Array.isArray(value) ? 1 : -1,
  });
  nodes[id].setValueFromSource(toVariant(setup.declared[id] ?? type, value));
  nodes[id].$dataValue.value.dataType = toVariant(type, value).dataType; // past its own check
}

const store = server.engine.write.bind(server.engine);

async function writeOne(context, item) {
  const node = item.nodeId.toString().replace(/^ns=\d+;/, "");
  let [status, value, is_stored] = [StatusCodes.Good, fromVariant(item.value.value), false];
  if (scan.refused.includes(node)) {
    status = StatusCodes.BadUserAccessDenied;
  } else if (!scan.ignored.includes(node)) {
    [status] = await store(context, [item]);
    is_stored = status.isGood();
    if (is_stored) value = fromVariant(nodes[node].readValue().value);
  }
  report("write", { name: node, value, is_good: status.isGood(), is_stored });
  return status;
}

server.engine.write = async (context, items) => {
  const statuses = [];
  for (const item of items) statuses.push(await writeOne(context, item));
  return statuses;
};

server.on("create_session", () => report("session", { name: "opened" }));
server.on("session_closed", () => report("session", { name: "closed" }));
server.on("response", ({ responseHeader: { serviceResult } }) => {
  if (!serviceResult.isGood()) report("refusal", { name: serviceResult.name });
});

await server.start();
report("ready");

for await (const line of createInterface({ input: process.stdin })) {
  scan = JSON.parse(line);
  for (const [id, value] of Object.entries(scan.values)) {
    const status = scan.bad.includes(id) ? StatusCodes.BadSensorFailure : StatusCodes.Good;
    nodes[id].setValueFromSource(toVariant(setup.tags[id][0], value), status);
  }
  if (scan.is_cut) server.getChannels().forEach((channel) => channel.abruptlyInterrupt());
}
process.exit();
