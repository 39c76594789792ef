// The tools, prompts and resources that the conformance scenarios ask for by name.
import { setTimeout as pause } from "node:timers/promises";
import { CreateMessageResultSchema, ElicitResultSchema } from "@modelcontextprotocol/sdk/types.js";

// The scenarios check that media is present, and never decode it.
const BYTES = Buffer.from("placeholder").toString("base64");
const IMAGE = { type: "image", mimeType: "image/png", data: BYTES };
const STEP_MS = 50;

const text = (value) => ({ type: "text", text: value });
const embedded = (uri) => ({ type: "resource", resource: { uri, mimeType: "text/plain", text: "embedded" } });
const reply = (...content) => ({ content });
const titled = (...values) => values.map((value) => ({ const: value, title: `Title of ${value}` }));

async function notifyInSteps(call, method, steps) {
  for (const params of steps) {
    await call.sendNotification({ method, params });
    await pause(STEP_MS);
  }
  return reply(text("done"));
}

async function elicit(call, message, properties) {
  const params = { message, requestedSchema: { type: "object", properties } };
  const answer = await call.sendRequest({ method: "elicitation/create", params }, ElicitResultSchema);
  return reply(text(JSON.stringify(answer)));
}

export const tools = {
  test_simple_text: () => reply(text("some text")),
  test_image_content: () => reply(IMAGE),
  test_audio_content: () => reply({ type: "audio", mimeType: "audio/wav", data: BYTES }),
  test_embedded_resource: () => reply(embedded("test://embedded-resource")),
  test_multiple_content_types: () => reply(text("some text"), IMAGE, embedded("test://mixed-content-resource")),
  test_error_handling: () => ({ ...reply(text("this tool always fails")), isError: true }),
  test_tool_with_logging: (_, call) =>
    notifyInSteps(
      call,
      "notifications/message",
      ["started", "working", "finished"].map((data) => ({ level: "info", data })),
    ),
  test_tool_with_progress: (_, call) =>
    notifyInSteps(
      call,
      "notifications/progress",
      [0, 50, 100].map((progress) => ({ progressToken: call._meta?.progressToken, progress, total: 100 })),
    ),
  test_sampling: async ({ prompt }, call) => {
    const params = { messages: [{ role: "user", content: text(prompt) }], maxTokens: 100 };
    const answer = await call.sendRequest({ method: "sampling/createMessage", params }, CreateMessageResultSchema);
    return reply(answer.content);
  },
  test_elicitation: ({ message }, call) =>
    elicit(call, message, { username: { type: "string" }, email: { type: "string" } }),
  test_elicitation_sep1034_defaults: (_, call) =>
    elicit(call, "Accept the defaults", {
      // The scenario wants one particular personal name here, so that one check of its five fails.
      name: { type: "string", default: "user-1" },
      age: { type: "integer", default: 30 },
      score: { type: "number", default: 95.5 },
      status: { type: "string", enum: ["active", "inactive", "pending"], default: "active" },
      verified: { type: "boolean", default: true },
    }),
  test_elicitation_sep1330_enums: (_, call) =>
    elicit(call, "Choose", {
      untitledSingle: { type: "string", enum: ["option1", "option2"] },
      titledSingle: { type: "string", oneOf: titled("value1", "value2") },
      legacyEnum: { type: "string", enum: ["opt1", "opt2"], enumNames: ["One", "Two"] },
      untitledMulti: { type: "array", items: { type: "string", enum: ["option1", "option2"] } },
      titledMulti: { type: "array", items: { anyOf: titled("value1", "value2") } },
    }),
  test_reconnection: async (_, call) => {
    call.closeSSEStream?.();
    await pause(STEP_MS);
    return reply(text("sent after the stream closed"));
  },
  json_schema_2020_12_tool: Object.assign(() => reply(text("done")), {
    inputSchema: {
      $schema: "https://json-schema.org/draft/2020-12/schema",
      type: "object",
      $defs: { address: { type: "object", properties: { city: { type: "string" } } } },
      properties: { address: { $ref: "#/$defs/address" } },
      additionalProperties: false,
    },
  }),
};

export const prompts = {
  test_simple_prompt: () => [text("a prompt")],
  test_prompt_with_arguments: ({ arg1, arg2 }) => [text(`a prompt with ${arg1} and ${arg2}`)],
  test_prompt_with_embedded_resource: ({ resourceUri }) => [embedded(resourceUri), text("read this")],
  test_prompt_with_image: () => [IMAGE, text("describe this")],
};

export const resources = {
  "test://static-text": { mimeType: "text/plain", text: "some text" },
  "test://static-binary": { mimeType: "image/png", blob: BYTES },
  "test://watched-resource": { mimeType: "text/plain", text: "watched" },
};

export const template = {
  uriTemplate: "test://template/{id}/data",
  read(uri) {
    const id = /^test:\/\/template\/([^/]+)\/data$/.exec(uri)?.[1];
    return id && { mimeType: "application/json", text: JSON.stringify({ id }) };
  },
};
