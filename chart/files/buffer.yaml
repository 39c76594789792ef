# Holds a governed request whole, so that the server does not see even the headers of a refused call.
# Its limit is 1 MiB above the filter's maxBodyBytes, so that the filter's own 413 comes first.
# It skips ungoverned requests, so that their streams and uploads are not held.
name: envoy.filters.http.buffer
typed_config:
  "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
  extension_config:
    name: buffer
    typed_config:
      "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
      max_request_bytes: 5242880
  xds_matcher:
    matcher_tree:
      input:
        name: ungoverned
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
          key: wasm.toolgate.ungoverned
      exact_match_map:
        map:
          "true":
            action:
              name: skip
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
