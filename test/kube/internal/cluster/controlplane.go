package cluster

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"net"
	"net/http"
	"time"
)

const (
	certFile, keyFile = Dir + "/tls.crt", Dir + "/tls.key"
	// adminToken need be no secret, since only root can enter the cluster's network.
	adminToken = "admin"
	apiURL     = "https://" + controlAddress + ":" + apiPort
)

// APIServer can be stopped and paused. AwaitAPI waits for its return.
var APIServer = controlPlane.Service("kube-apiserver")

func startControlPlane() error {
	if err := errors.Join(startNetwork(), writeCredentials()); err != nil {
		return err
	}
	if err := errors.Join(
		controlPlane.Service("registry").Define(self, "serve-registry"),
		controlPlane.Service("etcd").Define(Tools+"/server", "--data-dir="+controlPlane.Dir()+"/etcd", "--log-level=warn"),
		APIServer.Define("kube-apiserver", "--etcd-servers=http://127.0.0.1:2379", "--advertise-address="+podsAPIAddress, "--secure-port="+apiPort,
			"--tls-cert-file="+certFile, "--tls-private-key-file="+keyFile, "--token-auth-file="+Dir+"/tokens", "--authorization-mode=RBAC",
			"--service-account-key-file="+keyFile, "--service-account-signing-key-file="+keyFile, "--service-account-issuer="+apiURL,
			"--service-cluster-ip-range="+serviceRanges, "--kubelet-preferred-address-types=InternalIP", "--allow-privileged"),
	); err != nil {
		return err
	}
	if err := AwaitAPI(); err != nil {
		return err
	}
	// With no leader election they outlast the API server's absence.
	const common = "--kubeconfig=" + Kubeconfig + " --leader-elect=false --secure-port=0 --kube-api-qps=200 --kube-api-burst=400"
	// By default an absence of 40 s can pass for the loss of the nodes, which takes every endpoint out of service.
	const keepNodes = "--node-monitor-grace-period=1h"
	return errors.Join(
		controlPlane.Service("kube-controller-manager").Define("kube-controller-manager", common, keepNodes, "--root-ca-file="+certFile,
			"--service-account-private-key-file="+keyFile, "--flex-volume-plugin-dir="+controlPlane.Dir()+"/flex"),
		controlPlane.Service("kube-scheduler").Define("kube-scheduler", common))
}

// AwaitAPI waits until the API server is ready.
func AwaitAPI() error {
	return Await(func() error {
		_, err := Request(http.MethodGet, "/readyz", "")
		return err
	})
}

func writeCredentials() error {
	cert, key, err := SelfSigned(controlAddress, "10.96.0.1", "kubernetes.default.svc")
	return errors.Join(err, writeFile(certFile, cert, 0o644), writeFile(keyFile, key, 0o600),
		writeFile(Dir+"/tokens", adminToken+",admin,admin,system:masters\n", 0o600),
		writeFile(Kubeconfig, render("kubeconfig.yaml", struct{ Server, CA, Token string }{apiURL, base64.StdEncoding.EncodeToString([]byte(cert)), adminToken}), 0o600))
}

// SelfSigned returns a certificate for names and addresses, which is its own authority, and its key. Both are in PEM.
func SelfSigned(hosts ...string) (cert, key string, err error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return "", "", err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: hosts[0]}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0),
		IsCA: true, BasicConstraintsValid: true,
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	certDER, certErr := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	keyDER, keyErr := x509.MarshalECPrivateKey(private)
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return encode("CERTIFICATE", certDER), encode("EC PRIVATE KEY", keyDER), errors.Join(certErr, keyErr)
}

// startDNS runs CoreDNS on each node, so that one node's reboot does not disturb the other's pods.
func startDNS() error {
	if _, err := Apply(render("coredns.yaml", struct{ Image, Address string }{dnsImage, DNSAddress})); err != nil {
		return err
	}
	for _, n := range Nodes {
		if err := n.awaitDNS(); err != nil {
			return err
		}
	}
	return nil
}

// awaitDNS shows that the node runs pods, and that its kube-proxy forwards to them.
func (n *Node) awaitDNS() error {
	return Await(func() error {
		_, err := n.Run("timeout", "1", "busybox", "nslookup", "-type=a", "kubernetes.default.svc.cluster.local", DNSAddress)
		return err
	})
}
