apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata: {name: peers}
spec:
  selector: {matchLabels: {app: web}}
  mtls: {mode: STRICT}
  portLevelMtls: {"9090": {mode: DISABLE}}
---
apiVersion: security.istio.io/v1beta1
kind: AuthorizationPolicy
metadata: {name: rules}
spec:
  selector: {matchLabels: {app: web}}
  action: DENY
  rules:
    - from:
        - source:
            principals: [cluster.local/ns/shop/sa/cart]
            notPrincipals: ["*/sa/intern"]
            requestPrincipals: ["https://login.test/*"]
            notRequestPrincipals: ["https://login.test/guest"]
            namespaces: [shop]
            notNamespaces: [lab]
            ipBlocks: [10.0.0.0/8]
            notIpBlocks: [10.9.0.0/16]
            remoteIpBlocks: [192.0.2.0/24]
            notRemoteIpBlocks: [192.0.2.7]
            trustDomains: ["*.local"]
            notTrustDomains: [lab.local]
        - source: {serviceAccounts: [shop/cart], notServiceAccounts: [intern]}
      to:
        - operation:
            hosts: ["*.test"]
            notHosts: [old.test]
            ports: ["80"]
            notPorts: ["81"]
            methods: [GET]
            notMethods: [PUT]
            paths: ["/orders/{*}"]
            notPaths: [/orders/all]
      when:
        - {key: "request.headers[x-team]", values: [blue], notValues: [red]}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: external}
spec:
  targetRef: {group: gateway.networking.k8s.io, kind: Gateway, name: edge, namespace: default}
  action: CUSTOM
  provider: {name: opa}
  rules: [{}]
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: service}
spec:
  targetRefs: [{kind: Service, name: web}]
---
apiVersion: security.istio.io/v1
kind: RequestAuthentication
metadata: {name: tokens}
spec:
  selector: {matchLabels: {app: web}}
  jwtRules:
    - issuer: https://login.test
      audiences: [web]
      jwksUri: https://login.test/keys
      timeout: 2s
      fromHeaders: [{name: x-token, prefix: "Token "}]
      fromParams: [token]
      fromCookies: [session]
      forwardOriginalToken: true
      outputPayloadToHeader: x-payload
      outputClaimToHeaders: [{header: x-team, claim: org.team}]
      spaceDelimitedClaims: [roles]
      presence: REQUIRED
    - issuer: batch
      jwks: '{"keys": [{"kty": "oct", "k": "c2hhcmVkIGJ5IGEgdGVzdCwgYW5kIG5vYm9keSBlbHNl"}]}'
---
apiVersion: security.istio.io/v1
kind: RequestAuthentication
metadata: {name: one}
spec:
  targetRef: {kind: Service, name: web}
---
apiVersion: security.istio.io/v1
kind: RequestAuthentication
metadata: {name: several}
spec:
  targetRefs: [{kind: Service, name: web}]
