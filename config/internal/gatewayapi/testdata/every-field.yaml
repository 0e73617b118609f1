# Every field of the CRDs that shunt implements. The tests add the Secrets and ConfigMaps.
apiVersion: v1
kind: Service
metadata: {name: cart, namespace: shop}
spec: {clusterIP: 10.96.0.1, ports: [{name: http, port: 80}, {name: dns, port: 53, protocol: UDP}]}
---
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
metadata: {name: ours}
spec:
  controllerName: shunt.dev/gateway-controller
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: edge, namespace: shop}
spec:
  gatewayClassName: ours
  defaultScope: All
  addresses: [{type: IPAddress, value: 192.0.2.1}]
  infrastructure: {labels: {site: edge}}
  tls:
    backend:
      clientCertificateRef: {group: "", kind: Secret, namespace: keys, name: pair}
    frontend:
      default:
        validation: {mode: AllowValidOnly, caCertificateRefs: [{group: "", kind: ConfigMap, namespace: keys, name: roots}]}
      perPort:
        - port: 8443
          tls:
            validation: {mode: AllowInsecureFallback, caCertificateRefs: [{group: "", kind: ConfigMap, namespace: keys, name: roots}]}
  listeners:
    - name: web
      port: 443
      protocol: HTTPS
      hostname: "*.shop.test"
      tls: {mode: Terminate, certificateRefs: [{group: "", kind: Secret, namespace: keys, name: pair}]}
      allowedRoutes:
        kinds: [{group: gateway.networking.k8s.io, kind: HTTPRoute}, {kind: GRPCRoute}]
        namespaces:
          from: Selector
          selector:
            matchLabels: {kubernetes.io/metadata.name: shop}
            matchExpressions: [{key: kubernetes.io/metadata.name, operator: In, values: [shop]}]
    - {name: open, port: 8443, protocol: HTTPS, tls: {certificateRefs: [{namespace: keys, name: pair}]}}
    - {name: tls, port: 444, protocol: TLS, tls: {mode: Passthrough}}
    - {name: tcp, port: 445, protocol: TCP}
---
apiVersion: gateway.networking.k8s.io/v1
kind: ReferenceGrant
metadata: {name: edge, namespace: keys}
spec:
  from: [{group: gateway.networking.k8s.io, kind: Gateway, namespace: shop}]
  to: [{group: "", kind: Secret, name: pair}, {group: "", kind: ConfigMap}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: BackendTLSPolicy
metadata: {name: port, namespace: shop}
spec:
  targetRefs: [{group: "", kind: Service, name: cart, sectionName: http}]
  validation:
    hostname: cart.shop.test
    caCertificateRefs: [{group: "", kind: ConfigMap, name: roots}]
    subjectAltNames: [{type: Hostname, hostname: cart.test}, {type: URI, uri: "spiffe://shop.test/cart"}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: BackendTLSPolicy
metadata: {name: service, namespace: shop}
spec:
  targetRefs: [{group: "", kind: Service, name: cart}]
  validation: {hostname: cart.shop.test, wellKnownCACertificates: System}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: web, namespace: shop}
spec:
  parentRefs: [{group: gateway.networking.k8s.io, kind: Gateway, namespace: shop, name: edge, sectionName: web, port: 443}]
  useDefaultGateways: All
  hostnames: [www.shop.test]
  rules:
    - name: cart
      matches:
        - path: {type: PathPrefix, value: /cart}
          method: GET
          headers: [{type: RegularExpression, name: x-user, value: "a.*"}]
          queryParams: [{type: RegularExpression, name: page, value: "[0-9]+"}]
      timeouts: {request: 10s, backendRequest: 1s}
      retry: {attempts: 3, backoff: 100ms, codes: [503]}
      filters:
        - type: RequestHeaderModifier
          requestHeaderModifier: {set: [{name: a, value: b}], add: [{name: c, value: d}], remove: [e]}
        - type: ResponseHeaderModifier
          responseHeaderModifier: {set: [{name: f, value: g}], add: [{name: h, value: i}], remove: [j]}
        - type: RequestMirror
          requestMirror: {backendRef: {group: "", kind: Service, namespace: shop, name: cart, port: 80}, percent: 5}
        - type: RequestMirror
          requestMirror: {backendRef: {name: cart, port: 80}, fraction: {numerator: 1, denominator: 1000}}
        - type: URLRewrite
          urlRewrite: {hostname: cart.test, path: {type: ReplacePrefixMatch, replacePrefixMatch: /v2}}
        - type: CORS
          cors: {allowOrigins: ["https://*.shop.test"], allowMethods: [PUT], allowHeaders: [k], exposeHeaders: [l], allowCredentials: true, maxAge: 60}
      backendRefs:
        - {name: cart, port: 80}
        - group: ""
          kind: Service
          namespace: shop
          name: cart
          port: 80
          weight: 3
          filters:
            - type: RequestHeaderModifier
              requestHeaderModifier: {set: [{name: a, value: b}], add: [{name: c, value: d}], remove: [e]}
            - type: ResponseHeaderModifier
              responseHeaderModifier: {set: [{name: f, value: g}], add: [{name: h, value: i}], remove: [j]}
            - type: RequestMirror
              requestMirror: {backendRef: {group: "", kind: Service, namespace: shop, name: cart, port: 80}, percent: 5}
            - type: RequestMirror
              requestMirror: {backendRef: {name: cart, port: 80}, fraction: {numerator: 1, denominator: 1000}}
            - type: URLRewrite
              urlRewrite: {hostname: own.test, path: {type: ReplacePrefixMatch, replacePrefixMatch: /v3}}
            - type: CORS
              cors: {allowOrigins: ["https://*.shop.test"], allowMethods: [PUT], allowHeaders: [k], exposeHeaders: [l], allowCredentials: true, maxAge: 30}
      sessionPersistence: {type: Cookie, sessionName: visit, absoluteTimeout: 1h, cookieConfig: {lifetimeType: Permanent}}
    - filters:
        - {type: URLRewrite, urlRewrite: {path: {type: ReplaceFullPath, replaceFullPath: /all}}}
      backendRefs:
        - {name: cart, port: 80}
        - name: cart
          port: 80
          filters:
            - {type: URLRewrite, urlRewrite: {path: {type: ReplaceFullPath, replaceFullPath: /own}}}
    - filters:
        - type: RequestRedirect
          requestRedirect: {scheme: https, hostname: new.test, port: 8443, statusCode: 301, path: {type: ReplaceFullPath, replaceFullPath: /new}}
    - backendRefs:
        - name: cart
          port: 80
          filters:
            - type: RequestRedirect
              requestRedirect: {scheme: https, hostname: new.test, port: 8443, statusCode: 301, path: {type: ReplaceFullPath, replaceFullPath: /new}}
    - filters:
        - {type: RequestRedirect, requestRedirect: {path: {type: ReplacePrefixMatch, replacePrefixMatch: /new}}}
    - backendRefs:
        - name: cart
          port: 80
          filters:
            - {type: RequestRedirect, requestRedirect: {path: {type: ReplacePrefixMatch, replacePrefixMatch: /new}}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: GRPCRoute
metadata: {name: calls, namespace: shop}
spec:
  parentRefs: [{group: gateway.networking.k8s.io, kind: Gateway, namespace: shop, name: edge, sectionName: web, port: 443}]
  useDefaultGateways: All
  hostnames: [api.shop.test]
  rules:
    - name: cart
      matches:
        - method: {type: RegularExpression, service: "shop.*", method: "Get.*"}
          headers: [{type: RegularExpression, name: x-user, value: "a.*"}]
      filters:
        - type: RequestHeaderModifier
          requestHeaderModifier: {set: [{name: a, value: b}], add: [{name: c, value: d}], remove: [e]}
        - type: ResponseHeaderModifier
          responseHeaderModifier: {set: [{name: f, value: g}], add: [{name: h, value: i}], remove: [j]}
        - type: RequestMirror
          requestMirror: {backendRef: {group: "", kind: Service, namespace: shop, name: cart, port: 80}, percent: 5}
        - type: RequestMirror
          requestMirror: {backendRef: {name: cart, port: 80}, fraction: {numerator: 1, denominator: 1000}}
      backendRefs:
        - {name: cart, port: 80}
        - group: ""
          kind: Service
          namespace: shop
          name: cart
          port: 80
          weight: 3
          filters:
            - type: RequestHeaderModifier
              requestHeaderModifier: {set: [{name: a, value: b}], add: [{name: c, value: d}], remove: [e]}
            - type: ResponseHeaderModifier
              responseHeaderModifier: {set: [{name: f, value: g}], add: [{name: h, value: i}], remove: [j]}
            - type: RequestMirror
              requestMirror: {backendRef: {group: "", kind: Service, namespace: shop, name: cart, port: 80}, percent: 5}
            - type: RequestMirror
              requestMirror: {backendRef: {name: cart, port: 80}, fraction: {numerator: 1, denominator: 1000}}
      sessionPersistence: {type: Cookie, sessionName: visit, absoluteTimeout: 1h, cookieConfig: {lifetimeType: Permanent}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: TLSRoute
metadata: {name: secure, namespace: shop}
spec:
  parentRefs: [{group: gateway.networking.k8s.io, kind: Gateway, namespace: shop, name: edge, sectionName: tls, port: 444}]
  useDefaultGateways: All
  hostnames: [db.shop.test]
  rules: [{name: all, backendRefs: [{group: "", kind: Service, namespace: shop, name: cart, port: 80, weight: 3}, {name: cart, port: 80}]}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: TCPRoute
metadata: {name: plain, namespace: shop}
spec:
  parentRefs: [{group: gateway.networking.k8s.io, kind: Gateway, namespace: shop, name: edge, sectionName: tcp, port: 445}]
  useDefaultGateways: All
  rules: [{name: all, backendRefs: [{group: "", kind: Service, namespace: shop, name: cart, port: 80, weight: 3}, {name: cart, port: 80}]}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: UDPRoute
metadata: {name: names, namespace: shop}
spec:
  parentRefs: [{group: "", kind: Service, namespace: shop, name: cart, sectionName: dns, port: 53}]
  useDefaultGateways: All
  rules: [{name: all, backendRefs: [{group: "", kind: Service, namespace: shop, name: cart, port: 53, weight: 3}, {name: cart, port: 53}]}]
