# Each message that the reader looks into, with the fields for which the test cannot make up a value.
# The documents are small because each is loaded once for every field.
node: {cluster: edge}
dynamic_resources: {lds_config: {path: /etc/envoy/lds.yaml, resource_api_version: V3}, cds_config: {path_config_source: {path: cds.yaml}}}
layered_runtime:
  layers:
  - {name: a, static_layer: {key: 1}}
  - {name: b, disk_layer: {symlink_root: /srv/runtime, append_service_cluster: true}}
static_resources:
  listeners:
  - address: {socket_address: {address: "::", port_value: 80}}
    additional_addresses: [{address: {socket_address: {address: 127.0.0.1, port_value: 81}}}]
    deprecated_v1: {bind_to_port: false}
    continue_on_listener_filters_timeout: true
    listener_filters_timeout: 1s
    default_filter_chain: {}
  clusters: [{name: a}]
---
"@type": type.googleapis.com/envoy.service.discovery.v3.DiscoveryResponse
resources:
- "@type": type.googleapis.com/envoy.service.discovery.v3.Resource
  resource: {"@type": type.googleapis.com/envoy.config.cluster.v3.Cluster, name: a, type: EDS, eds_cluster_config: {service_name: b}}
- {"@type": type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment, cluster_name: b, policy: {overprovisioning_factor: 100}}
- "@type": type.googleapis.com/envoy.config.cluster.v3.Cluster
  name: c
  transport_socket: {name: envoy.transport_sockets.tls}
  upstream_http_protocol_options: {auto_sni: true}
  http_protocol_options: {}
  typed_extension_protocol_options:
    http:
      "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
      http_filters: [{name: envoy.filters.http.upstream_codec}]
- "@type": type.googleapis.com/envoy.config.route.v3.RouteConfiguration
  virtual_hosts: [{domains: [a], routes: [{match: {prefix: /}, route: {cluster: a, request_mirror_policies: [{cluster_header: b}]}}]}]
---
"@type": type.googleapis.com/envoy.config.listener.v3.Listener
address: {socket_address: {address: 127.0.0.1, port_value: 80}}
bind_to_port: false
listener_filters:
- {name: a, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.listener.tls_inspector.v3.TlsInspector}}
- {name: b, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.listener.proxy_protocol.v3.ProxyProtocol}}
- {name: c, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.listener.http_inspector.v3.HttpInspector}}
- {name: d, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.listener.original_dst.v3.OriginalDst}}
- name: envoy.filters.listener.local_ratelimit
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.filters.listener.local_ratelimit.v3.LocalRateLimit
    token_bucket: {fill_interval: 1s}
    runtime_enabled: {default_value: true}
filter_chains:
- filter_chain_match:
    transport_protocol: tls
    prefix_ranges: [{address_prefix: 10.0.0.0, prefix_len: 8}]
    source_prefix_ranges: [{address_prefix: 10.0.0.0}]
    direct_source_prefix_ranges: [{address_prefix: 10.0.0.0}]
  filters:
  - name: a
    typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.network.local_ratelimit.v3.LocalRateLimit, token_bucket: {fill_interval: 1s}, runtime_enabled: {default_value: false}}
---
"@type": type.googleapis.com/envoy.config.listener.v3.Listener
address: {socket_address: {address: 127.0.0.1, port_value: 80}}
filter_chains: [{use_proxy_proto: true, filters: [{name: a, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy, cluster: a}}]}]
listener_filters:
- {name: envoy.filters.listener.tls_inspector}
- typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.listener.local_ratelimit.v3.LocalRateLimit, token_bucket: {fill_interval: 1s}, runtime_enabled: {default_value: false}}
---
static_resources:
  listeners:
  - address: {socket_address: {address: 127.0.0.1, port_value: 80}}
    filter_chains:
    - filters:
      - typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy
          hash_policy: [{source_ip: {}}]
          metadata_match: {filter_metadata: {envoy.lb: {v: "1"}}}
          weighted_clusters: {clusters: [{name: a, weight: 1, metadata_match: {filter_metadata: {envoy.lb: {w: "2"}}}}]}
  clusters:
  - name: a
    lb_policy: MAGLEV
    maglev_lb_config: {table_size: 11}
    lb_subset_config: {subset_selectors: [{keys: [v, w]}]}
    load_assignment:
      endpoints:
      - lb_endpoints: [{endpoint: {hostname: a.test, address: {socket_address: {address: 10.0.0.1, port_value: 80}}}, metadata: {filter_metadata: {envoy.lb: {v: "1", w: "2"}}}}]
---
"@type": type.googleapis.com/envoy.config.listener.v3.Listener
address: {socket_address: {address: 127.0.0.1, port_value: 53, protocol: UDP}}
udp_listener_config: {}
listener_filters:
- typed_config:
    "@type": type.googleapis.com/envoy.extensions.filters.udp.udp_proxy.v3.UdpProxyConfig
    hash_policies: [{source_ip: true}]
    matcher: {on_no_match: {action: {name: route, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.udp.udp_proxy.v3.Route, cluster: a}}}}
---
"@type": type.googleapis.com/envoy.config.listener.v3.Listener
address: {socket_address: {address: 127.0.0.1, port_value: 80}}
filter_chains:
- filters:
  - typed_config:
      "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
      server_name: edge
      internal_address_config: {cidr_ranges: [{address_prefix: 10.0.0.0}]}
      common_http_protocol_options: {idle_timeout: 1s}
      generate_request_id: false
      upgrade_configs: [{upgrade_type: websocket}, {upgrade_type: other, enabled: false}]
      http_filters: [{name: router, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router, upstream_http_filters: [{name: envoy.filters.http.upstream_codec}]}}]
      route_config:
        virtual_hosts:
        - domains: ["*"]
          routes:
          - match: {prefix: /}
            route: {cluster: a, upgrade_configs: [{upgrade_type: websocket, enabled: false}]}
          - {match: {prefix: /}, route: {cluster: a}}
---
"@type": type.googleapis.com/envoy.config.listener.v3.Listener
address: {socket_address: {address: 127.0.0.1, port_value: 80}}
filter_chains:
- filters:
  - typed_config:
      "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
      codec_type: AUTO
      rds: {route_config_name: a, config_source: {path: rds.yaml}}
      http_filters:
      - name: local
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit
          token_bucket: {fill_interval: 1s}
          status: {code: ServiceUnavailable}
          always_consume_default_token_bucket: false
          filter_enabled: {default_value: {numerator: 50}}
          filter_enforced: {default_value: {numerator: 50}}
          response_headers_to_add: [{header: {key: a, value: b}, append: false}, {header: {key: a}}]
          request_headers_to_add_when_not_enforced: [{header: {key: a}}]
          descriptors: [{entries: [{key: a}], token_bucket: {fill_interval: 1s}}]
          rate_limits:
          - actions:
            - {source_cluster: {}}
            - {destination_cluster: {}}
            - {remote_address: {}}
            - {generic_key: {descriptor_value: a}}
            - {masked_remote_address: {v4_prefix_mask_len: 8, v6_prefix_mask_len: 8}}
            - {query_parameters: {query_parameter_name: a, descriptor_key: a}}
            - {query_parameter_value_match: {descriptor_value: a, expect_match: false, query_parameters: [{name: a, present_match: false}]}}
            - {remote_address_match: {descriptor_value: a, address_matcher: {ranges: [{address_prefix: 10.0.0.0, prefix_len: 8}]}}}
            - {request_headers: {header_name: a, descriptor_key: a}}
            - {header_value_match: {descriptor_value: a, expect_match: false, headers: [{name: a}]}}
      - {name: envoy.filters.http.router}
---
static_resources:
  listeners:
  - address: {socket_address: {address: 127.0.0.1, port_value: 80}}
    filter_chains:
    - filters:
      - typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          http_filters:
          - {name: cors, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.Cors}}
          - name: a
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
              domain: a
              request_type: internal
              filter_enabled: {default_value: {numerator: 50}}
              rate_limit_service: {grpc_service: {envoy_grpc: {cluster_name: a}}}
          - name: b
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
              domain: b
              rate_limits: [{actions: [{source_cluster: {}}]}]
              rate_limit_service: {grpc_service: {google_grpc: {target_uri: "limits:8081"}}}
          - {name: router, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}}
          scheme_header_transformation: {scheme_to_overwrite: https}
          route_config:
            virtual_hosts:
            - domains: ["*"]
              rate_limits: [{actions: [{remote_address: {}}]}]
              routes:
              - match: {prefix: /a}
                route: {cluster: a, rate_limits: [{actions: [{destination_cluster: {}}]}]}
                typed_per_filter_config:
                  a: {"@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute, vh_rate_limits: INCLUDE}
                  b: {"@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute, rate_limits: [{actions: [{remote_address: {}}]}]}
              - {match: {prefix: /b}, route: {cluster: a}}
              - {match: {prefix: /c}, route: {cluster: a, rate_limits: [{actions: [{source_cluster: {}}]}]}}
  clusters: [{name: a}]
---
"@type": type.googleapis.com/envoy.config.route.v3.RouteConfiguration
request_headers_to_add: [{header: {key: a, value: b}}]
response_headers_to_add: [{header: {key: a, value: b}}]
request_mirror_policies: [{cluster: b, runtime_fraction: {default_value: {numerator: 1}}}]
typed_per_filter_config:
  fault:
    "@type": type.googleapis.com/envoy.config.route.v3.FilterConfig
    config:
      "@type": type.googleapis.com/envoy.extensions.filters.http.fault.v3.HTTPFault
      headers: [{name: a}]
      delay: {fixed_delay: 1s, percentage: {numerator: 1}}
      abort: {http_status: 503, percentage: {numerator: 1}}
virtual_hosts:
- domains: [a]
  request_headers_to_add: [{header: {key: c, value: d}}]
  response_headers_to_add: [{header: {key: a, value: b}}]
  cors:
    allow_origin_string_match: [{exact: a}]
    forward_not_matching_preflights: false
    filter_enabled: {default_value: {numerator: 100}}
    shadow_enabled: {default_value: {numerator: 1}}
  retry_policy: {}
  routes:
  - match: {prefix: /}
    route: {cluster: a}
    decorator: {operation: a}
    request_headers_to_add: [{header: {key: e, value: f}}]
    response_headers_to_add: [{header: {key: a, value: b}}]
---
"@type": type.googleapis.com/envoy.config.route.v3.RouteConfiguration
virtual_hosts:
- domains: [a]
  request_mirror_policies: [{cluster: b}]
  typed_per_filter_config:
    cors: {"@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.CorsPolicy, allow_origin_string_match: [{safe_regex: {regex: a}}], forward_not_matching_preflights: false}
  routes:
  - {match: {prefix: /}, route: {cluster: a}}
  - match: {path: /a, case_sensitive: false}
    direct_response: {status: 200, body: {inline_string: a}}
    typed_per_filter_config:
      cors: {"@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.CorsPolicy, filter_enabled: {default_value: {}}, shadow_enabled: {default_value: {numerator: 1}}}
  - match: {path: /b}
    route: {cluster: a, cors: {filter_enabled: {default_value: {}}}}
    typed_per_filter_config:
      local: {"@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit, token_bucket: {fill_interval: 1s}}
---
"@type": type.googleapis.com/envoy.config.route.v3.RouteConfiguration
virtual_hosts:
- domains: [a]
  rate_limits: [{actions: [{remote_address: {}}]}]
  cors: {filter_enabled: {default_value: {}}}
  routes:
  - match: {path: /b}
    route: {cluster: a, cors: {}, rate_limits: [{actions: [{source_cluster: {}}]}]}
  - match: {path: /c}
    route: {cluster: a, rate_limits: [{actions: [{source_cluster: {}}]}]}
    typed_per_filter_config:
      local:
        "@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit
        token_bucket: {fill_interval: 1s}
        vh_rate_limits: INCLUDE
        descriptors: [{entries: [{key: a}], token_bucket: {fill_interval: 1s}}]
  - {match: {path: /d}, route: {cluster: a}}
---
"@type": type.googleapis.com/envoy.config.route.v3.RouteConfiguration
virtual_hosts:
- domains: [a]
  routes:
  - match:
      safe_regex: {regex: /a}
      grpc: {}
      runtime_fraction: {default_value: {numerator: 1}}
      headers: [{name: a, range_match: {start: 1, end: 9}}, {name: b, safe_regex_match: {regex: a}}, {name: c, string_match: {exact: a}}, {name: d, present_match: false}]
      query_parameters: [{name: a, string_match: {exact: a}}]
      cookies: [{name: a, string_match: {exact: a}}]
    redirect: {regex_rewrite: {pattern: {regex: a}, substitution: b}}
  - match:
      path_match_policy: {name: a, typed_config: {"@type": type.googleapis.com/envoy.extensions.path.match.uri_template.v3.UriTemplateMatchConfig, path_template: "/{a}"}}
    route:
      cluster: a
      path_rewrite_policy: {name: a, typed_config: {"@type": type.googleapis.com/envoy.extensions.path.rewrite.uri_template.v3.UriTemplateRewriteConfig, path_template_rewrite: "/b/{a}"}}
---
"@type": type.googleapis.com/envoy.config.route.v3.RouteConfiguration
virtual_hosts:
- domains: [a]
  routes:
  - match: {prefix: /}
    route:
      metadata_match: {filter_metadata: {envoy.lb: {v: "1"}}}
      weighted_clusters:
        clusters:
        - name: a
          weight: 100
          metadata_match: {filter_metadata: {envoy.lb: {w: "1"}}}
          typed_per_filter_config: {cors: {"@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.CorsPolicy, max_age: "1"}}
          request_headers_to_add: [{header: {key: a, value: b}}]
          response_headers_to_add: [{header: {key: a, value: b}}]
      regex_rewrite: {pattern: {regex: a}}
      host_rewrite_path_regex: {pattern: {regex: a}, substitution: b}
      max_stream_duration: {max_stream_duration: 1s}
      request_mirror_policies: [{cluster: b}]
      hash_policy:
      - {header: {header_name: a}}
      - {cookie: {name: a, ttl: 1s, attributes: [{name: a}]}}
      - {connection_properties: {source_ip: true}}
      - {query_parameter: {name: a}}
      retry_policy:
        retry_on: retriable-status-codes
        retriable_status_codes: [418]
        retriable_request_headers: [{name: a}]
        retry_back_off: {base_interval: 1s}
        retry_host_predicate: [{name: a, typed_config: {"@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate}}]
        retry_priority: {name: a, typed_config: {"@type": type.googleapis.com/envoy.extensions.retry.priority.previous_priorities.v3.PreviousPrioritiesConfig}}
---
static_resources:
  secrets:
  - {name: own, tls_certificate: {certificate_chain: {filename: a.crt}, private_key: {filename: a.key}}}
  - name: trust
    validation_context:
      trusted_ca: {filename: ca.crt}
      crl: {filename: ca.crl}
      verify_certificate_hash: ["00000000000000000000000000000000000000000000000000000000000000aa"]
      verify_certificate_spki: [AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=]
      match_typed_subject_alt_names: [{san_type: DNS, matcher: {exact: a}}]
  listeners:
  - address: {socket_address: {address: 127.0.0.1, port_value: 443}}
    filter_chains:
    - transport_socket:
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
          common_tls_context:
            tls_params: {cipher_suites: [ECDHE-RSA-AES128-GCM-SHA256]}
            tls_certificates: [{certificate_chain: {filename: b.crt}, private_key: {filename: b.key}}]
            tls_certificate_sds_secret_configs: [{name: own}, {name: other, sds_config: {path: sds.yaml}}]
            validation_context: {trusted_ca: {filename: ca.crt}}
  clusters:
  - name: a
    transport_socket:
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
        common_tls_context:
          combined_validation_context: {default_validation_context: {}, validation_context_sds_secret_config: {name: trust}}
  - name: b
    transport_socket:
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
        common_tls_context: {validation_context_sds_secret_config: {name: trust}}
---
"@type": type.googleapis.com/envoy.config.cluster.v3.Cluster
name: a
cluster_type: {name: a, typed_config: {"@type": type.googleapis.com/envoy.extensions.clusters.dns.v3.DnsCluster, dns_lookup_family: V4_ONLY}}
load_assignment:
  endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: a.test, port_value: 80}}}}]}]
transport_socket:
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.transport_sockets.proxy_protocol.v3.ProxyProtocolUpstreamTransport
    config: {version: V2}
    transport_socket:
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
        common_tls_context: {validation_context: {system_root_certs: {}, match_subject_alt_names: [{exact: a}]}}
upstream_http_protocol_options: {auto_sni: true}
typed_extension_protocol_options:
  http:
    "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
    common_http_protocol_options: {idle_timeout: 1s}
    upstream_http_protocol_options: {auto_sni: false}
    explicit_http_config: {http2_protocol_options: {}}
---
"@type": type.googleapis.com/envoy.config.cluster.v3.Cluster
name: a
type: EDS
eds_cluster_config: {eds_config: {path: eds.yaml}}
dns_lookup_family: V4_ONLY
http2_protocol_options: {}
common_http_protocol_options: {idle_timeout: 1s}
upstream_connection_options: {tcp_keepalive: {}}
round_robin_lb_config: {slow_start_config: {slow_start_window: 1s, aggression: {default_value: 2}, min_weight_percent: {value: 5}}}
common_lb_config: {healthy_panic_threshold: {value: 1}, zone_aware_lb_config: {fail_traffic_on_panic: true}}
circuit_breakers:
  thresholds: [{retry_budget: {budget_percent: {value: 1}}}]
  per_host_thresholds: [{max_connections: 1}]
outlier_detection:
  split_external_local_origin_errors: true
  enforcing_consecutive_gateway_failure: 1
  enforcing_failure_percentage: 1
  successful_active_health_check_uneject_host: false
---
"@type": type.googleapis.com/envoy.config.cluster.v3.Cluster
name: a
lb_policy: RING_HASH
ring_hash_lb_config: {minimum_ring_size: 9}
common_lb_config: {locality_weighted_lb_config: {}}
typed_extension_protocol_options:
  http: {"@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions, use_downstream_protocol_config: {http2_protocol_options: {max_concurrent_streams: 2}}}
load_assignment:
  policy: {overprovisioning_factor: 100}
  endpoints:
  - locality: {region: a}
    lb_endpoints:
    - endpoint:
        address: {socket_address: {address: 10.0.0.1, port_value: 80}}
        health_check_config: {address: {socket_address: {address: 10.0.0.2, port_value: 81}}}
---
"@type": type.googleapis.com/envoy.config.cluster.v3.Cluster
name: a
lb_policy: LEAST_REQUEST
least_request_lb_config: {slow_start_config: {slow_start_window: 1s}}
typed_extension_protocol_options:
  http: {"@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions, auto_config: {http2_protocol_options: {max_concurrent_streams: 2}}}
health_checks:
- timeout: 1s
  interval: 1s
  reuse_connection: false
  tls_options: {alpn_protocols: [h2]}
  http_health_check:
    path: /
    codec_client_type: HTTP2
    send: {text: "00"}
    receive: [{binary: AA==}]
    request_headers_to_add: [{header: {key: a, value: b}}]
    expected_statuses: [{start: 200, end: 300}]
    retriable_statuses: [{start: 500, end: 600}]
    service_name_matcher: {exact: a}
- {timeout: 1s, interval: 1s, tcp_health_check: {send: {text: "00"}, receive: [{text: "00"}], proxy_protocol_config: {}}}
- {timeout: 1s, interval: 1s, grpc_health_check: {initial_metadata: [{header: {key: a, value: b}}]}}
---
static_resources:
  clusters:
  - {name: a, type: ORIGINAL_DST, lb_policy: CLUSTER_PROVIDED, original_dst_lb_config: {upstream_port_override: 80}}
  - name: b
    load_balancing_policy:
      policies:
      - typed_extension_config:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.load_balancing_policies.round_robin.v3.RoundRobin
            slow_start_config: {slow_start_window: 1s, aggression: {default_value: 2}, min_weight_percent: {value: 5}}
            locality_lb_config: {zone_aware_lb_config: {fail_traffic_on_panic: true}}
---
"@type": type.googleapis.com/envoy.config.cluster.v3.Cluster
name: a
load_balancing_policy:
  policies:
  - typed_extension_config:
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.load_balancing_policies.least_request.v3.LeastRequest
        slow_start_config: {slow_start_window: 1s}
        locality_lb_config: {locality_weighted_lb_config: {}}
load_assignment:
  endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 10.0.0.1, port_value: 80}}}}]}]
---
static_resources:
  clusters:
  - name: a
    load_assignment: &one
      endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 10.0.0.1, port_value: 80}}}}]}]
    load_balancing_policy: {policies: [{typed_extension_config: {typed_config: {"@type": type.googleapis.com/envoy.extensions.load_balancing_policies.ring_hash.v3.RingHash, locality_weighted_lb_config: {}}}}]}
  - name: b
    load_assignment: *one
    load_balancing_policy: {policies: [{typed_extension_config: {typed_config: {"@type": type.googleapis.com/envoy.extensions.load_balancing_policies.maglev.v3.Maglev, locality_weighted_lb_config: {}}}}]}
  - name: c
    load_assignment: *one
    load_balancing_policy:
      policies: [{typed_extension_config: {typed_config: {"@type": type.googleapis.com/envoy.extensions.load_balancing_policies.random.v3.Random, locality_lb_config: {locality_weighted_lb_config: {}}}}}]
---
static_resources:
  listeners:
  - address: {socket_address: {address: 127.0.0.1, port_value: 80}}
    filter_chains:
    - filters:
      - typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy
          weighted_clusters:
            clusters:
            - {name: a, weight: 1, metadata_match: {filter_metadata: {envoy.lb: {v: "1", w: "2"}}}}
            - {name: a, weight: 1}
  clusters:
  - name: a
    lb_subset_config:
      fallback_policy: DEFAULT_SUBSET
      default_subset: {v: "2"}
      subset_selectors: [{keys: [v, w], fallback_policy: KEYS_SUBSET, fallback_keys_subset: [v]}, {keys: [v], fallback_policy: ANY_ENDPOINT}]
---
"@type": type.googleapis.com/envoy.config.cluster.v3.Cluster
name: a
transport_socket_matches:
- {name: a, match: {a: b}}
- {name: b, transport_socket: {name: envoy.transport_sockets.tls}}
