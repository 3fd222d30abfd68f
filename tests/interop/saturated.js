// A saturated PLC with REAL tags: it answers the emulator's time with a tag's upper limit, both as
// Floats in one request, and writes the statuses to FOLDER/statuses.json.
// node saturated.js URL FOLDER TAG
import { writeFileSync } from "node:fs";
import { AttributeIds, DataType, OPCUACertificateManager, OPCUAClient } from "node-opcua";

const [url, folder, tag] = process.argv.slice(2);
const valueOf = (id) => ({ nodeId: `ns=2;s=${id}`, attributeId: AttributeIds.Value });
const asFloat = (id, value) => ({
  ...valueOf(id),
  value: { value: { dataType: DataType.Float, value } },
});

const client = OPCUAClient.create({
  clientCertificateManager: new OPCUACertificateManager({ rootFolder: folder }),
  connectionStrategy: { maxRetry: 0 },
});
await client.withSessionAsync(url, async (session) => {
  const read = await session.read([valueOf(`${tag}.EURange`), valueOf("Status.Time_s")]);
  const [range, time] = read.map(({ value }) => value.value);
  const written = await session.write([
    asFloat(tag, range.high),
    asFloat("Watchdog.Heartbeat", time),
  ]);
  writeFileSync(`${folder}/statuses.json`, JSON.stringify(written.map(({ name }) => name)));
});
