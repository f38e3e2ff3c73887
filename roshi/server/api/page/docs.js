// Starts Swagger UI. It shows an answer only once that has ended, so a watch is ended for it.

const WATCH_S = 5;
const MAX_WATCH_CHARS = 100_000;

/** Fetches the beginning of a stream, as if that were the whole answer. */
async function fetchBeginning(url, options) {
  const response = await fetch(url, options);
  if (!response.ok) return response;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  const timer = setTimeout(() => reader.cancel(), 1000 * WATCH_S);
  let text = "";
  while (text.length < MAX_WATCH_CHARS) {
    const { done, value } = await reader.read();
    if (done) break;
    text += value;
  }
  clearTimeout(timer);
  await reader.cancel();
  text += `: This page shows only the first ${WATCH_S} s. The curl command above goes on.\n`;
  return new Response(text, response);
}

SwaggerUIBundle({
  url: "openapi.json",
  dom_id: "#swagger-ui",
  deepLinking: true,
  showCommonExtensions: true,
  validatorUrl: null, // By default, a site outside is asked for a badge.
  requestInterceptor(request) {
    if (new URL(request.url, location).pathname.endsWith("/v1/watch")) {
      request.userFetch = fetchBeginning;
      request.curlOptions = ["-N"];
    }
    return request;
  },
});
