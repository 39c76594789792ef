{{/* The certificate with which policy-sync proves itself to the proxies, and the way in which each reaches it. */}}

{{/* The Secret that policy-sync takes its certificate from. It is empty where there is no TLS. */}}
{{- define "toolgate.tlsSecret" -}}
{{- if and .Values.tls.enabled (or .Values.tls.secretName .Values.proxies) }}
{{- .Values.tls.secretName | default (printf "%s-tls" (include "toolgate.name" .)) }}
{{- end }}
{{- end }}

{{/* A new certificate, its key and its CA, as JSON. The CA signs nothing else, so its key is not kept. */}}
{{- define "toolgate.newCertificate" -}}
{{- $ca := genCAWithKey (printf "toolgate %s" (randAlphaNum 12)) 3650 (genPrivateKey "ecdsa") }}
{{- $signed := genSignedCertWithKey "policy-sync" list (list (include "toolgate.host" .)) 3650 $ca (genPrivateKey "ecdsa") }}
{{- dict "crt" $signed.Cert "key" $signed.Key "ca" $ca.Cert | toJson }}
{{- end }}

{{/*
The files of the Secret that the chart makes, as JSON. They are the cluster's, changed by the step in tls.rotation:
  tls.crt, tls.key, ca.crt          what policy-sync presents
  next.crt, next.key, next-ca.crt   after `prepare`: what the proxies already trust
  former-ca.crt                     after `switch`: what they still trust
They are stored among the values, so that every template of one render gets the same.
*/}}
{{- define "toolgate.tlsFiles" -}}
{{- if not .Values.tls.files }}
  {{- $stored := dict }}
  {{- range $name, $content := lookup "v1" "Secret" .Release.Namespace (include "toolgate.tlsSecret" .) | dig "data" dict }}
    {{- $_ := set $stored $name (b64dec $content) }}
  {{- end }}
  {{- $host := include "toolgate.host" . }}
  {{- if ne (get $stored "host") $host }}
    {{- $new := include "toolgate.newCertificate" . | fromJson }}
    {{- $stored = dict "host" $host "tls.crt" $new.crt "tls.key" $new.key "ca.crt" $new.ca }}
  {{- end }}
  {{- $files := pick $stored "host" "tls.crt" "tls.key" "ca.crt" }}
  {{- $next := pick $stored "next.crt" "next.key" "next-ca.crt" }}
  {{- if eq .Values.tls.rotation "prepare" }}
    {{- if not $next }}
      {{- $new := include "toolgate.newCertificate" . | fromJson }}
      {{- $next = dict "next.crt" $new.crt "next.key" $new.key "next-ca.crt" $new.ca }}
    {{- end }}
    {{- $files = merge $files $next }}
  {{- else if and (eq .Values.tls.rotation "switch") $next }}
    {{- $files = dict "host" $host "tls.crt" (get $next "next.crt") "tls.key" (get $next "next.key") "ca.crt" (get $next "next-ca.crt") "former-ca.crt" (get $stored "ca.crt") }}
  {{- else if eq .Values.tls.rotation "switch" }}
    {{- $_ := set $files "former-ca.crt" (get $stored "former-ca.crt" | required "tls.rotation: upgrade with `prepare` first, so that the proxies trust the new certificate before policy-sync presents it") }}
  {{- end }}
  {{- $_ := set .Values.tls "files" $files }}
{{- end }}
{{- toJson .Values.tls.files }}
{{- end }}

{{/* The CAs that the proxies trust, as PEM. */}}
{{- define "toolgate.trustedCAs" -}}
{{- include "toolgate.requireSecrets" . }}
{{- with .Values.tls.ca }}
  {{- if or (not (contains "-----BEGIN CERTIFICATE-----" .)) (contains "PRIVATE KEY" .) }}
    {{- fail "tls.ca must be the text of one or more certificates, as PEM, with no private key" }}
  {{- end }}
{{- end }}
{{- if .Values.tls.secretName }}
  {{- $stored := lookup "v1" "Secret" .Release.Namespace .Values.tls.secretName | dig "data" "ca.crt" "" | b64dec }}
  {{- .Values.tls.ca | default $stored | required "tls.ca: give the CA, since Helm finds no ca.crt in the Secret tls.secretName" }}
{{- else }}
  {{- $files := include "toolgate.tlsFiles" . | fromJson }}
  {{- values (pick $files "ca.crt" "next-ca.crt" "former-ca.crt") | sortAlpha | join "" }}{{ .Values.tls.ca }}
{{- end }}
{{- end }}

{{/* The Envoy cluster by which a kind of proxy reaches policy-sync's plain port. Takes the root and the kind. */}}
{{- define "toolgate.plainCluster" -}}
{{- $host := include "toolgate.host" (index . 0) }}
{{- if has (index . 1) (list "istio-gateway" "istio-waypoint") }}outbound|9710||{{ $host }}{{ else }}toolgate/{{ $host }}{{ end }}
{{- end }}

{{/* The setting `policySync` for a kind of proxy, without the token, as JSON. Takes the root and the kind. */}}
{{- define "toolgate.wayToSync" -}}
{{- $root := index . 0 }}
{{- $host := include "toolgate.host" $root }}
{{- $plain := include "toolgate.plainCluster" . }}
{{- $way := dict "cluster" $plain "authority" $host }}
{{- /* An ambient mesh encrypts what comes by its own clusters, and may admit nothing else. */}}
{{- $namespaceLabels := lookup "v1" "Namespace" "" $root.Release.Namespace | dig "metadata" "labels" dict }}
{{- $mode := get $root.Values.podLabels "istio.io/dataplane-mode" | default (get $namespaceLabels "istio.io/dataplane-mode") }}
{{- if and $root.Values.tls.enabled (not (and (eq $mode "ambient") (hasPrefix "outbound|" $plain))) }}
  {{- $_ := set $way "cluster" (printf "toolgate/tls/%s" $host) }}
  {{- /* In the upgrade that turns TLS on, a proxy can get its new settings before any pod has the new port. */}}
  {{- $running := lookup "apps/v1" "Deployment" $root.Release.Namespace (include "toolgate.name" $root) | dig "spec" dict }}
  {{- if and $running (not (toJson $running | contains "--tls-listen")) }}
    {{- $_ := set $way "formerCluster" (dict "name" $plain "until" (now | dateModify "1h" | unixEpoch | int64)) }}
  {{- end }}
{{- end }}
{{- toJson $way }}
{{- end }}

{{/* The clusters that the chart must add to a proxy for it to reach policy-sync, as a JSON list of names. */}}
{{- define "toolgate.ownClusters" -}}
{{- $names := list }}
{{- range list .settings.policySync.cluster (dig "formerCluster" "name" "" .settings.policySync) }}
  {{- if hasPrefix "toolgate/" . }}{{ $names = append $names . }}{{ end }}
{{- end }}
{{- toJson $names }}
{{- end }}

{{/* A cluster that leads to policy-sync by its DNS name. Takes the root and the cluster's name. */}}
{{- define "toolgate.syncCluster" -}}
{{- $host := include "toolgate.host" (index . 0) }}
{{- $name := index . 1 }}
{{- $isEncrypted := hasPrefix "toolgate/tls/" $name -}}
name: {{ $name | quote }}
type: STRICT_DNS
dns_lookup_family: V4_PREFERRED
connect_timeout: 2s
load_assignment:
  cluster_name: {{ $name | quote }}
  endpoints:
    - lb_endpoints:
        - endpoint:
            address:
              socket_address: {address: {{ $host }}, port_value: {{ ternary 9712 9710 $isEncrypted }}}
{{- if $isEncrypted }}
transport_socket:
  name: envoy.transport_sockets.tls
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
    sni: {{ $host }}
    common_tls_context:
      tls_params: {tls_maximum_protocol_version: TLSv1_3}
      validation_context:
        trusted_ca: {inline_string: {{ include "toolgate.trustedCAs" (index . 0) | quote }}}
        match_typed_subject_alt_names: [{san_type: DNS, matcher: {exact: {{ $host }}}}]
{{- end }}
{{- end }}
