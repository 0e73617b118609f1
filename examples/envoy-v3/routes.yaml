resources:
  - "@type": type.googleapis.com/envoy.config.route.v3.RouteConfiguration
    name: web
    virtual_hosts:
      - name: web
        domains: ["*"]
        routes: # The first one that matches a request takes it.
          - match:
              prefix: /
              headers: [{name: x-canary, string_match: {exact: "yes"}}]
            route: {cluster: web-v2}
          - match: {prefix: /}
            route:
              timeout: 5s
              weighted_clusters:
                clusters:
                  - {name: web-v1, weight: 90}
                  - {name: web-v2, weight: 10}
