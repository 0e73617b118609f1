# Argo Rollouts' checks of a canary, as its callers see it. A canary that has had no requests fails them.
apiVersion: argoproj.io/v1alpha1
kind: AnalysisTemplate
metadata: {name: shunt-canary}
spec:
  args:
  # The Rollout's namespace, and its canaryService.
  - {name: namespace}
  - {name: service}
  - {name: prometheus, value: "http://prometheus.monitoring:9090"}
  # At least four scrapes long.
  - {name: window, value: 2m}
  - {name: min-success-percent, value: "99"}
  - {name: max-latency-ms, value: "500"}
  metrics:
  - name: success-rate
    initialDelay: 1m
    interval: 1m
    failureLimit: 2
    successCondition: "len(result) > 0 && result[0] >= {{args.min-success-percent}}"
    provider:
      prometheus:
        address: "{{args.prometheus}}"
        # A failure is a 5xx, no answer, or a gRPC status that blames the server.
        query: |
          100 * (
            sum(rate(istio_requests_total{
              reporter="source", destination_service_namespace="{{args.namespace}}", destination_service_name="{{args.service}}",
              response_code!~"5..|0", grpc_response_status!~"2|4|12|13|14|15"
            }[{{args.window}}])) or vector(0)
          ) / sum(rate(istio_requests_total{
            reporter="source", destination_service_namespace="{{args.namespace}}", destination_service_name="{{args.service}}"
          }[{{args.window}}]))
  - name: latency
    initialDelay: 1m
    interval: 1m
    failureLimit: 2
    successCondition: "len(result) > 0 && result[0] <= {{args.max-latency-ms}}"
    provider:
      prometheus:
        address: "{{args.prometheus}}"
        # The 99th percentile.
        query: |
          histogram_quantile(0.99, sum by (le) (rate(istio_request_duration_milliseconds_bucket{
            reporter="source", destination_service_namespace="{{args.namespace}}", destination_service_name="{{args.service}}"
          }[{{args.window}}])))
