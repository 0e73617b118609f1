.PHONY: test-identity test-identity-hosts test-identity-kube

test-identity: test-identity-hosts test-identity-kube ## Test mutual TLS and the policies, on two hosts in namespaces and on a real cluster

test-identity-hosts:
	$(PLAIN) go test $(AS_ROOT) -tags identity -vet=off -count=1 -v -timeout 15m $(TESTFLAGS) ./test/identity

test-identity-kube:
	$(MAKE) test-kube TESTFLAGS="-tags identity -run 'TestSigner|TestStrict' $(TESTFLAGS)"
