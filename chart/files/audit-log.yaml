# The audit log: one JSON event a line on the proxy's standard output, beside any other access log.
name: envoy.access_loggers.file
filter:
  extension_filter:
    name: envoy.access_loggers.extension_filters.cel
    typed_config:
      "@type": type.googleapis.com/envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter
      expression: "'wasm.toolgate.audit' in filter_state"
typed_config:
  "@type": type.googleapis.com/envoy.extensions.access_loggers.file.v3.FileAccessLog
  path: /dev/stdout
  log_format:
    text_format_source:
      inline_string: "%FILTER_STATE(wasm.toolgate.audit:PLAIN)%\n"
