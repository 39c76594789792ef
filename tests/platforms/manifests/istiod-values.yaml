# Stock Envoy lacks Istio's own extensions for stats, peer metadata and ALPN, so those are turned off.
telemetry: {enabled: false}
autoscaleEnabled: false
env:
  PILOT_ENABLE_METADATA_EXCHANGE: "false"
  PILOT_ENABLE_ALPN_FILTER: "false"
meshConfig:
  enablePrometheusMerge: false
  defaultConfig:
    terminationDrainDuration: 1s
