// node-opcua's server as a PLC with many flow lines. works.py describes what passes between them.
import { createInterface } from "node:readline";
import {
  DataType,
  MessageSecurityMode,
  OPCUACertificateManager,
  OPCUAServer,
  SecurityPolicy,
  StatusCodes,
  Variant,
} from "node-opcua";

const SCAN_S = 0.1;
const LAG_S = 0.5;
const FLOW_PER_PERCENT = 0.6;
const NOISE = 0.05;

const setup = JSON.parse(process.argv[2]);
console.log = console.error; // node-opcua's warnings must not mix with the answers
const answer = (content) => process.stdout.write(`${JSON.stringify(content)}\n`);

const server = new OPCUAServer({
  port: setup.port,
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  serverCertificateManager: new OPCUACertificateManager({ rootFolder: setup.folder }),
  userCertificateManager: new OPCUACertificateManager({ rootFolder: `${setup.folder}/users` }),
  securityModes: [MessageSecurityMode.None],
  securityPolicies: [SecurityPolicy.None],
  maxConnectionsPerEndpoint: 100,
  serverCapabilities: { maxSessions: 100 },
});
await server.initialize();
const { addressSpace } = server.engine;
const namespace = addressSpace.registerNamespace(setup.namespace);

class Line {
  constructor(name) {
    Object.assign(this, { valve: 25, flow: 25 * FLOW_PER_PERCENT, fault: null });
    this.forget();
    const folder = namespace.addFolder(addressSpace.rootFolder.objects, { browseName: name });
    const add = (tag, dataType, value) =>
      namespace.addVariable({
        componentOf: folder,
        nodeId: `s=${name}.${tag}`,
        browseName: tag,
        minimumSamplingInterval: 1000 * SCAN_S,
        dataType,
        value,
      });
    this.flowTag = add("Flow", "Float");
    this.tripTag = add("Trip", "Boolean");
    add("Valve", "Float", {
      get: () => new Variant({ dataType: DataType.Float, value: this.valve }),
      set: ({ value }) => this.write(value),
    });
    this.scan();
  }

  forget() {
    Object.assign(this, { writes: 0, writtenAt: performance.now(), longestGap: 0 });
  }

  write(value) {
    if (this.fault === "refused") return StatusCodes.BadUserAccessDenied;
    this.longestGap = Math.max(this.longestGap, performance.now() - this.writtenAt);
    Object.assign(this, { valve: value, writes: this.writes + 1, writtenAt: performance.now() });
    return StatusCodes.Good;
  }

  scan() {
    this.flow += ((FLOW_PER_PERCENT * this.valve - this.flow) * SCAN_S) / LAG_S;
    const value = this.fault === "nan" ? NaN : this.flow + NOISE * (Math.random() - 0.5);
    const status = this.fault === "bad" ? StatusCodes.BadSensorFailure : StatusCodes.Good;
    this.flowTag.setValueFromSource({ dataType: DataType.Float, value }, status);
    this.tripTag.setValueFromSource({ dataType: DataType.Boolean, value: this.fault === "trip" });
  }

  report() {
    const { valve, flow, writes } = this;
    const longest_gap_wall_s = Math.max(this.longestGap, performance.now() - this.writtenAt) / 1000;
    this.forget();
    return { valve, flow, writes, longest_gap_wall_s };
  }
}

const lines = new Map(setup.lines.map((name) => [name, new Line(name)]));
setInterval(() => lines.forEach((line) => line.scan()), 1000 * SCAN_S);
await server.start();
answer("ready");

for await (const text of createInterface({ input: process.stdin })) {
  for (const [name, fault] of Object.entries(JSON.parse(text))) lines.get(name).fault = fault;
  answer(Object.fromEntries([...lines].map(([name, line]) => [name, line.report()])));
}
process.exit();
