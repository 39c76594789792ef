;; The least that any filter with toolgate's job must ask of Envoy. It reads the request and writes an audit event,
;; and looks at none of it. A line that ends in a comment is left out unless the benchmark asks for that word:
;; "replies" enters the VM for a reply's headers, "lists" rewrites its body, "binding" rewrites the session's ID, and
;; "limit" reads and writes a counter.
(module
  (import "env" "proxy_get_header_map_pairs" (func $headers (param i32 i32 i32) (result i32)))
  (import "env" "proxy_get_buffer_bytes" (func $body (param i32 i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_set_buffer_bytes" (func $replace (param i32 i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_remove_header_map_value" (func $remove (param i32 i32 i32) (result i32)))
  (import "env" "proxy_replace_header_map_value" (func $write (param i32 i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_get_property" (func $get (param i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_set_property" (func $set (param i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_get_current_time_nanoseconds" (func $time (param i32) (result i32)))
  (import "env" "proxy_get_shared_data" (func $load (param i32 i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_set_shared_data" (func $store (param i32 i32 i32 i32 i32) (result i32)))
  (memory (export "memory") 32)
  ;; Envoy writes the address of what it returns at 0, and its length at 4.
  (data (i32.const 100) "xds\00route_metadata\00filter_metadata\00toolgate\00server")
  (data (i32.const 200) "xds\00cluster_name")
  (data (i32.const 300) "source\00address")
  (data (i32.const 400) "toolgate.destination")
  (data (i32.const 500) "toolgate.ungoverned")
  (data (i32.const 600) "toolgate.audit")
  (data (i32.const 700) "true")
  (data (i32.const 800) "content-length")
  (data (i32.const 900) "mcp-session-id")
  (data (i32.const 1000) "00000000-1111-4222-8333-444444444444.tg.0000000000000000000000")
  (data (i32.const 1100) "toolgate.limits.team-0.1000")
  (global $is_governed (mut i32) (i32.const 0))

  (func (export "proxy_abi_version_0_2_1"))
  (func (export "proxy_on_memory_allocate") (param i32) (result i32) (i32.const 4096))
  (func (export "proxy_on_context_create") (param i32 i32))

  (func (export "proxy_on_request_headers") (param i32 i32 i32) (result i32)
    (global.set $is_governed (i32.eqz (call $get (i32.const 100) (i32.const 50) (i32.const 0) (i32.const 4))))
    (if (i32.eqz (global.get $is_governed)) (then
      (drop (call $get (i32.const 200) (i32.const 16) (i32.const 0) (i32.const 4)))
      (drop (call $set (i32.const 500) (i32.const 19) (i32.const 700) (i32.const 4)))))
    (drop (call $set (i32.const 400) (i32.const 20) (i32.load (i32.const 0)) (i32.load (i32.const 4))))
    (if (global.get $is_governed) (then
      (drop (call $time (i32.const 8)))
      (drop (call $headers (i32.const 0) (i32.const 0) (i32.const 4)))
      (drop (call $get (i32.const 300) (i32.const 14) (i32.const 0) (i32.const 4)))))
    (drop (call $write (i32.const 0) (i32.const 900) (i32.const 14) (i32.const 1000) (i32.const 36))) ;; binding
    (i32.const 0))

  (func (export "proxy_on_request_body") (param i32) (param $size i32) (param i32) (result i32)
    (if (i32.and (global.get $is_governed) (i32.ne (local.get $size) (i32.const 0))) (then
      (drop (call $body (i32.const 0) (i32.const 0) (local.get $size) (i32.const 0) (i32.const 4)))
      (drop (call $load (i32.const 1100) (i32.const 27) (i32.const 0) (i32.const 4) (i32.const 16)))  ;; limit
      (drop (call $store (i32.const 1100) (i32.const 27) (i32.const 4096) (i32.const 20)              ;; limit
        (i32.load (i32.const 16))))                                                                   ;; limit
      (drop (call $set (i32.const 600) (i32.const 14) (i32.const 4096) (i32.const 600)))))
    (i32.const 0))

  (func (export "proxy_on_response_headers") (param i32 i32 i32) (result i32)                         ;; replies
    (drop (call $remove (i32.const 2) (i32.const 800) (i32.const 14)))                                ;; lists
    (drop (call $write (i32.const 2) (i32.const 900) (i32.const 14) (i32.const 1000) (i32.const 62))) ;; binding
    (i32.const 0))                                                                                    ;; replies
  (func (export "proxy_on_response_body") (param i32) (param $size i32) (param i32) (result i32)      ;; lists
    (drop (call $body (i32.const 1) (i32.const 0) (local.get $size) (i32.const 0) (i32.const 4)))     ;; lists
    (drop (call $replace (i32.const 1) (i32.const 0) (local.get $size)                                ;; lists
      (i32.const 4096) (i32.shr_u (local.get $size) (i32.const 1))))                                  ;; lists
    (i32.const 0))                                                                                    ;; lists
)
