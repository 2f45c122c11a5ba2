// node exchange.js URL PROTOCOL_LEVEL CA_FILE TOPIC
// Sends itself a message at each QoS and a large one, and prints what came back as JSON.
const fs = require("node:fs");
const mqtt = require("mqtt");

async function main(url, level, caFile, topic) {
  const client = await mqtt.connectAsync(url, {
    protocolVersion: Number(level),
    protocolId: level === "3" ? "MQIsdp" : "MQTT",
    ca: fs.readFileSync(caFile),
    reconnectPeriod: 0,
  });
  const sent = [[0, "a"], [1, "b"], [2, "c"], [1, "d".repeat(300000)]];
  const received = [];
  const all = new Promise((resolve) => {
    client.on("message", (_, payload, packet) => {
      received.push([packet.qos, payload.toString()]);
      if (received.length === sent.length) resolve();
    });
  });
  await client.subscribeAsync(topic, { qos: 2 });
  for (const [qos, payload] of sent) await client.publishAsync(topic, payload, { qos });
  await all;
  await client.endAsync();
  console.log(JSON.stringify(received));
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error);
  process.exit(1);
});
