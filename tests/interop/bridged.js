// A PLC that is an OPC UA server, with the tags of examples/plc-controller/bridge.toml.
// The program that imports it takes the arguments PORT and FOLDER.
import { DataType, OPCUACertificateManager, OPCUAServer } from "node-opcua";

const [port, folder] = process.argv.slice(2);

const server = new OPCUAServer({
  port: Number(port),
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  serverCertificateManager: new OPCUACertificateManager({ rootFolder: folder }),
  userCertificateManager: new OPCUACertificateManager({ rootFolder: `${folder}/users` }),
});
await server.initialize();
const { addressSpace } = server.engine;
const namespace = addressSpace.registerNamespace("urn:my:plc");

function tag(name, dataType, start) {
  const organizedBy = addressSpace.rootFolder.objects;
  const node = namespace.addVariable({ organizedBy, nodeId: `s=${name}`, browseName: name, dataType });
  const set = (value) => node.setValueFromSource({ dataType: DataType[dataType], value });
  set(start);
  return { set, get: () => node.readValue().value.value };
}

export const [measured, isValid] = [tag("AI1", "Float", 0), tag("AI1_Ok", "Boolean", false)];
export const [setpoint, clock] = [tag("SP", "Float", 0), tag("Clock", "Double", 0)];
export const output = tag("AO1", "Float", 4 / 7);

await server.start();
