# All the configuration that Envoy's rate-limit service needs for toolgate. Each question carries its own limit.
domain: toolgate
