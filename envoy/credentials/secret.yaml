# One secret, in the form in which Envoy reads it from a file. Envoy leaves it out of its configuration dump.
resources:
  - "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret
    name: NAME
    generic_secret:
      secret:
        inline_string: |-
          SECRET
