# An Envoy v1 configuration. The same in JSON works too.
listeners:
  # With bind_to_port off, no socket is opened: workloads that dial the address are steered.
  - address: tcp://10.96.0.10:80
    bind_to_port: false
    filters:
      - name: http_connection_manager
        config:
          codec_type: auto
          stat_prefix: web
          route_config:
            virtual_hosts:
              - name: web
                domains: ["*"]
                routes: # The first one that matches a request takes it.
                  - prefix: /
                    headers: [{name: x-canary, value: "yes"}]
                    cluster: web-v2
                  - prefix: /
                    timeout_ms: 5000
                    weighted_clusters:
                      # The runtime keys web.split.web-v1 and web.split.web-v2 override the weights.
                      runtime_key_prefix: web.split
                      clusters:
                        - {name: web-v1, weight: 90}
                        - {name: web-v2, weight: 10}
          filters:
            - {name: router, config: {}}
cluster_manager:
  clusters:
    - name: web-v1
      type: static
      lb_type: round_robin
      connect_timeout_ms: 1000
      hosts: [{url: "tcp://127.0.0.1:8081"}]
    - name: web-v2
      type: static
      lb_type: round_robin
      connect_timeout_ms: 1000
      hosts: [{url: "tcp://127.0.0.1:8082"}]
