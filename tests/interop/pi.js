// A PLC that is an OPC UA server, with its own PI for vdv-isothermal: node pi.js PORT FOLDER
// Its tags are those of examples/plc-controller/bridge.toml.
import { DataType, OPCUACertificateManager, OPCUAServer } from "node-opcua";

const [KP, TI_S, HIGH, SCAN_MS] = [1.053, 50, 1.25, 5];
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

const [measured, isValid] = [tag("AI1", "Float", 0), tag("AI1_Ok", "Boolean", false)];
const [setpoint, clock] = [tag("SP", "Float", 0), tag("Clock", "Double", 0)];
const output = tag("AO1", "Float", 4 / 7);

let last = null;
setInterval(() => {
  const now = isValid.get() ? { error: setpoint.get() - measured.get(), s: clock.get() } : null;
  if (now && last && now.s >= last.s) {
    const move = KP * (now.error - last.error + (now.error * (now.s - last.s)) / TI_S);
    output.set(Math.min(Math.max(output.get() + move, 0), HIGH));
  }
  last = now;
}, SCAN_MS);
await server.start();
