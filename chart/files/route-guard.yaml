# The route guard. Envoy chooses the route again after a filter changes a header, so this refuses a
# request that is no longer going where toolgate saw it going. It must be the last filter before the router.
name: toolgate.route-guard
typed_config:
  "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC
  rules_stat_prefix: toolgate_route_guard_
  # A request passes if any one of these holds. Envoy takes a condition only as a syntax tree.
  rules:
    policies:
      # bytes(xds.route_metadata.filter_metadata.toolgate.server) == the destination
      1-same-server:
        permissions: [{any: true}]
        principals: [{any: true}]
        condition:
          call_expr:
            function: _==_
            args:
              - select_expr: {operand: {ident_expr: {name: filter_state}}, field: wasm.toolgate.destination}
              - call_expr:
                  function: bytes
                  args:
                    - select_expr:
                        field: server
                        operand:
                          select_expr:
                            field: toolgate
                            operand:
                              select_expr:
                                field: filter_metadata
                                operand: {select_expr: {operand: {ident_expr: {name: xds}}, field: route_metadata}}
      # The route names no server, and bytes(xds.cluster_name) == the destination
      2-same-cluster:
        permissions:
          - not_rule:
              sourced_metadata:
                metadata_source: ROUTE
                metadata_matcher: {filter: toolgate, path: [{key: server}], value: {present_match: true}}
        principals: [{any: true}]
        condition:
          call_expr:
            function: _==_
            args:
              - select_expr: {operand: {ident_expr: {name: filter_state}}, field: wasm.toolgate.destination}
              - call_expr:
                  function: bytes
                  args: [{select_expr: {operand: {ident_expr: {name: xds}}, field: cluster_name}}]
      # It is ungoverned, and !has(xds.cluster_name): Envoy answers it with a redirect or a 404
      3-no-cluster:
        permissions: [{any: true}]
        principals: [{filter_state: {key: wasm.toolgate.ungoverned, string_match: {exact: "true"}}}]
        condition:
          call_expr:
            function: "!_"
            args: [{select_expr: {operand: {ident_expr: {name: xds}}, field: cluster_name, test_only: true}}]
      # toolgate recorded no destination, as when its `server` setting covers every route
      4-not-recorded:
        permissions: [{any: true}]
        principals:
          - not_id: {filter_state: {key: wasm.toolgate.destination, string_match: {safe_regex: {regex: .*}}}}
