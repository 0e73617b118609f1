# An Envoy v3 bootstrap. The same in JSON, or in camelCase, works too.
static_resources:
  listeners:
    - name: web
      address: {socket_address: {address: 10.96.0.10, port_value: 80}}
      # No socket is opened: workloads that dial the address are steered.
      bind_to_port: false
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: web
                rds:
                  route_config_name: web
                  config_source: {path_config_source: {path: routes.yaml}}
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: web-v1
      connect_timeout: 1s
      load_assignment:
        cluster_name: web-v1
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8081}}}
    - name: web-v2
      connect_timeout: 1s
      load_assignment:
        cluster_name: web-v2
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8082}}}
