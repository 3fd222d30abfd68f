// A dosing valve behind node-opcua's server, with Float tags and no clock or heartbeat.
// node plc.js PORT FOLDER [PASSWORD]: with a password it is secured, for the user "dosing", and
// trusts only the certificates in FOLDER/trusted/certs.
import {
  DataType,
  MessageSecurityMode,
  OPCUACertificateManager,
  OPCUAServer,
  SecurityPolicy,
} from "node-opcua";

const SCAN_WALL_S = 0.02;
const LAG_S = 0.5;
const FLOW_PER_PERCENT = 0.6;

const [port, folder, password] = process.argv.slice(2);
const server = new OPCUAServer({
  port: Number(port),
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  serverCertificateManager: new OPCUACertificateManager({ rootFolder: folder }),
  userCertificateManager: new OPCUACertificateManager({ rootFolder: `${folder}/users` }),
  securityModes: [password ? MessageSecurityMode.SignAndEncrypt : MessageSecurityMode.None],
  securityPolicies: [password ? SecurityPolicy.Basic256Sha256 : SecurityPolicy.None],
  allowAnonymous: !password,
  userManager: { isValidUser: (name, given) => name === "dosing" && given === password },
});
await server.initialize();

const { addressSpace } = server.engine;
const namespace = addressSpace.registerNamespace("urn:example:plc");

function publish(node, value) {
  node.setValueFromSource({ dataType: DataType.Float, value });
}

function floatTag(name, high, value) {
  const node = namespace.addAnalogDataItem({
    organizedBy: addressSpace.rootFolder.objects,
    browseName: name,
    nodeId: `s=Dosing.${name}`,
    dataType: "Float",
    engineeringUnitsRange: { low: 0, high },
    instrumentRange: { low: 0, high },
  });
  publish(node, value);
  return node;
}

const valve = floatTag("Valve", 100, 25);
const flow = floatTag("Flow", 60, 15);
const pressure = floatTag("Pressure", 10, 5);
const valueOf = (node) => node.readValue().value.value;

setInterval(() => {
  const error = FLOW_PER_PERCENT * valueOf(valve) - valueOf(flow);
  publish(flow, valueOf(flow) + (error * SCAN_WALL_S) / LAG_S);
  publish(pressure, 5);
}, SCAN_WALL_S * 1000);

await server.start();
