# Every field of Istio's traffic API, each with a value other than its default.
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: root}
spec:
  hosts: [web.test]
  gateways: [mesh, edge]
  exportTo: [shop]
  http:
  - name: all
    match:
    - name: block
      uri: {prefix: /a}
      scheme: {exact: http}
      method: {regex: GET|PUT}
      authority: {exact: web.test}
      headers: {x-a: {exact: "1"}}
      withoutHeaders: {x-b: {}}
      queryParams: {q: {prefix: z}}
      port: 80
      sourceLabels: {app: a}
      sourceNamespace: shop
      gateways: [mesh]
      ignoreUriCase: true
      statPrefix: hot
    route:
    - destination: {host: web.test, subset: a, port: {number: 80}}
      weight: 3
      headers: {response: {set: {x-c: "1"}}}
    rewrite: {uri: /b, authority: inner.test}
    timeout: 5s
    retries: {attempts: 3, perTryTimeout: 1s, retryOn: 5xx, retryRemoteLocalities: true, retryIgnorePreviousHosts: false, backoff: 1s}
    mirror: {host: copy.test}
    mirrorPercentage: {value: 5}
    corsPolicy:
      allowOrigins: [{exact: "https://a.test"}]
      allowMethods: [GET]
      allowHeaders: [x-a]
      exposeHeaders: [x-b]
      maxAge: 1h
      allowCredentials: true
      unmatchedPreflights: IGNORE
    headers: {request: {set: {x-d: "1"}, add: {x-e: "1"}, remove: [x-f]}}
  - route: [{destination: {host: web.test}}]
    rewrite: {uriRegexRewrite: {match: a, rewrite: b}}
    fault: {delay: {fixedDelay: 1s, percentage: {value: 1}}, abort: {httpStatus: 500, percentage: {value: 1}}}
    mirrors: [{destination: {host: copy.test}, percentage: {value: 5}}]
    corsPolicy: {allowOrigin: ["https://a.test"]}
  - route: [{destination: {host: web.test}}]
    fault: {delay: {fixedDelay: 1s, percent: 1}, abort: {grpcStatus: INTERNAL}}
    mirror: {host: copy.test}
    mirrorPercent: 5
  - redirect: {uri: /b, authority: b.test, scheme: https, port: 8443, redirectCode: 308}
  - redirect: {prefixRewrite: /b, derivePort: FROM_REQUEST_PORT}
  - directResponse: {status: 200, body: {string: hello}}
  - directResponse: {status: 200, body: {bytes: aGVsbG8=}}
  - delegate: {name: leaf, namespace: shop}
  tcp:
  - match:
    - {destinationSubnets: [10.0.0.0/8], sourceSubnet: 10.1.0.0/16, port: 1, sourceLabels: {a: b}, sourceNamespace: shop, gateways: [edge]}
    route: [{destination: {host: web.test}, weight: 2}]
  tls:
  - match:
    - {sniHosts: [web.test], destinationSubnets: [10.0.0.0/8], port: 1, sourceLabels: {a: b}, sourceNamespace: shop, gateways: [edge]}
    route: [{destination: {host: web.test}}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: leaf, namespace: shop}
spec:
  http:
  - directResponse: {status: 204}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: web}
spec:
  host: web.test
  exportTo: [.]
  workloadSelector: {matchLabels: {app: a}}
  trafficPolicy:
    loadBalancer:
      simple: RANDOM
      warmup: {duration: 1m, minimumPercent: 20, aggression: 2}
      localityLbSetting: {enabled: false, failover: [{from: east, to: west}], failoverPriority: [rack]}
      zoneAwareLbSetting: {enabled: true}
    connectionPool:
      tcp: {maxConnections: 1, connectTimeout: 1s, maxConnectionDuration: 1h, idleTimeout: 1m, tcpKeepalive: {probes: 3, time: 1m, interval: 1s}}
      http:
        http1MaxPendingRequests: 2
        http2MaxRequests: 3
        maxRequestsPerConnection: 4
        maxRetries: 5
        idleTimeout: 1m
        h2UpgradePolicy: UPGRADE
        maxConcurrentStreams: 6
        http2KeepAlive: {interval: 1s}
    outlierDetection:
      consecutiveErrors: 1
      splitExternalLocalOriginErrors: true
      consecutiveLocalOriginFailures: 2
      consecutiveGatewayErrors: 3
      consecutive5xxErrors: 4
      interval: 1s
      baseEjectionTime: 1s
      maxEjectionPercent: 50
      minHealthPercent: 20
      outlierDetectionHttpErrorCodes: [429]
      failurePercentageThreshold: 50
    tls: {mode: MUTUAL, clientCertificate: /c, privateKey: /k, caCertificates: /ca, caCrl: /crl, subjectAltNames: [a.test], sni: a.test}
    tunnel: {targetHost: a.test, targetPort: 1}
    proxyProtocol: {version: V2}
    retryBudget: {percent: 50, minRetryConcurrency: 1, budgetInterval: 1s}
    portLevelSettings:
    - port: {number: 80}
      loadBalancer: {consistentHash: {httpHeaderName: x-a, minimumRingSize: 64}, warmupDurationSecs: 1s}
      connectionPool: {http: {useClientProtocol: true}}
      outlierDetection: {}
      tls: {mode: MUTUAL, credentialName: pair, caCertCredentialName: roots, insecureSkipVerify: true}
  subsets:
  - name: a
    labels: {version: a}
    trafficPolicy:
      loadBalancer:
        consistentHash: {httpCookie: {name: c, path: /, ttl: 1h, attributes: [{name: SameSite, value: Lax}]}, ringHash: {minimumRingSize: 64}}
        localityLbSetting: {distribute: [{from: east/*, to: {east/*: 100}}]}
  - {name: b, trafficPolicy: {loadBalancer: {consistentHash: {useSourceIp: true, maglev: {tableSize: 7}}}}}
  - {name: c, trafficPolicy: {loadBalancer: {consistentHash: {httpQueryParameterName: q}}}}
  - {name: d, trafficPolicy: {loadBalancer: {backendUtilization: {}}}}
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: web}
spec:
  hosts: [web.test]
  addresses: [10.0.0.1]
  ports: [{number: 80, name: main, protocol: HTTP, targetPort: 8080}]
  location: MESH_INTERNAL
  resolution: STATIC
  exportTo: [shop]
  subjectAltNames: [a.test]
  endpoints:
  - {address: 10.1.0.1, ports: {main: 9000}, labels: {version: a}, locality: east/a, weight: 2, network: n, serviceAccount: s}
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: selected}
spec:
  hosts: [selected.test]
  ports: [{number: 80, name: main}]
  resolution: STATIC
  workloadSelector: {labels: {app: a}}
---
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: edge}
spec:
  selector: {app: edge}
  servers:
  - name: plain
    port: {number: 80, name: http, protocol: HTTP, targetPort: 8080}
    bind: 10.0.0.9
    hosts: [web.test]
    defaultEndpoint: 127.0.0.1:80
    tls: {httpsRedirect: true}
  - port: {number: 443, protocol: HTTPS}
    tls:
      mode: MUTUAL
      serverCertificate: /c
      privateKey: /k
      caCertificates: /ca
      caCrl: /crl
      subjectAltNames: [a.test]
      verifyCertificateSpki: [AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=]
      verifyCertificateHash: ["ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff"]
      minProtocolVersion: TLSV1_2
      maxProtocolVersion: TLSV1_3
      cipherSuites: [ECDHE-RSA-AES128-GCM-SHA256]
      alpnProtocols: [h2]
      insecureSkipVerify: true
      ecdhCurves: [X25519]
  - {port: {number: 444, protocol: HTTPS}, tls: {mode: MUTUAL, credentialName: pair, caCertCredentialName: roots}}
  - {port: {number: 445, protocol: HTTPS}, tls: {mode: SIMPLE, credentialNames: [rsa, ecdsa]}}
  - {port: {number: 446, protocol: HTTPS}, tls: {mode: SIMPLE, tlsCertificates: [{serverCertificate: /c, privateKey: /k, caCertificates: /ca}]}}
