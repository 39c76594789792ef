# Where Envoy had no cluster for a request, this makes it look again, so that the route guard sees a
# cluster that has arrived since. Tagging does no more than add a header, but any tag has that effect.
name: toolgate.late-cluster
typed_config:
  "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
  extension_config:
    name: tag
    typed_config:
      "@type": type.googleapis.com/envoy.extensions.filters.http.ip_tagging.v3.IPTagging
      ip_tags:
        - ip_tag_name: toolgate-late-cluster
          ip_list: [{address_prefix: 0.0.0.0, prefix_len: 0}, {address_prefix: "::", prefix_len: 0}]
  xds_matcher:
    matcher_list:
      matchers:
        - predicate:
            not_matcher:
              single_predicate:
                input:
                  name: destination
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                    key: wasm.toolgate.destination
                value_match: {exact: (no cluster)}
          on_match:
            action:
              name: skip
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
