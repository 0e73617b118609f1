# Flagger's checks of a canary, as its callers see it. If your Prometheus is elsewhere, change both addresses.
# They go by the canary's Service, so a request that found no pod counts too.
apiVersion: flagger.app/v1beta1
kind: MetricTemplate
metadata: {name: shunt-success-rate, namespace: flagger-system}
spec:
  provider: {type: prometheus, address: "http://prometheus.monitoring:9090"}
  # In percent. A failure is a 5xx, no answer, or a gRPC status that blames the server.
  query: |
    100 * (
      sum(rate(istio_requests_total{
        reporter="source", destination_service_namespace="{{ namespace }}", destination_service_name="{{ service }}-canary",
        response_code!~"5..|0", grpc_response_status!~"2|4|12|13|14|15"
      }[{{ interval }}])) or vector(0)
    ) / sum(rate(istio_requests_total{
      reporter="source", destination_service_namespace="{{ namespace }}", destination_service_name="{{ service }}-canary"
    }[{{ interval }}]))
---
apiVersion: flagger.app/v1beta1
kind: MetricTemplate
metadata: {name: shunt-latency, namespace: flagger-system}
spec:
  provider: {type: prometheus, address: "http://prometheus.monitoring:9090"}
  # The 99th percentile, in milliseconds.
  query: |
    histogram_quantile(0.99, sum by (le) (rate(istio_request_duration_milliseconds_bucket{
      reporter="source", destination_service_namespace="{{ namespace }}", destination_service_name="{{ service }}-canary"
    }[{{ interval }}])))
