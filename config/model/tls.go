package model

// PEM is a certificate, key or revocation list: a file that is read, and read
// again when it changes, or else bytes.
type PEM struct {
	File string
	Data []byte `json:"-"`
	// From names the object that Data was taken from, where nothing else tells two sets of settings apart.
	From string `json:",omitempty"`
}

// IsZero reports whether there is neither a file nor data.
func (p PEM) IsZero() bool { return p.File == "" && len(p.Data) == 0 }

// Credential is the key material of one side of a TLS connection.
type Credential struct {
	Certificate, Key, CA, CRL PEM
	// Secret names a Secret in SecretNamespace. The plan fills the other fields from it.
	Secret, SecretNamespace string
	// CASecret names another Secret there, which gives the CA and CRL alone.
	CASecret string
}

// Secret is named key material.
type Secret struct {
	Origin          Origin
	Name, Namespace string

	Certificate, Key, CA, CRL []byte `json:"-"`
}

// TLSParameters narrow a handshake. Zero values keep the defaults of crypto/tls.
type TLSParameters struct {
	MinVersion, MaxVersion uint16
	CipherSuites           []uint16
	// ALPN replaces the protocols that the proxy would offer.
	ALPN []string
	// SubjectAltNames, if not empty, must include one of the peer's DNS, URI, IP or email names.
	SubjectAltNames []string
	// NameMatches are further ways to meet SubjectAltNames, and are needed too if that is empty.
	NameMatches []NameMatch
	// CertificateHashes and KeyHashes, if not empty, pin the SHA-256 of the
	// peer's certificate or of its public key info. One match is enough.
	CertificateHashes, KeyHashes [][32]byte
}

// NameMatch is a condition that one of a certificate's subject alternative names must meet.
type NameMatch struct {
	Of NameKind
	StringMatch
}

// NameKind is a kind of subject alternative name.
type NameKind uint8

// The kinds of subject alternative name.
const (
	AnyName NameKind = iota
	EmailName
	DNSName
	URIName
	IPName
)

// ClientTLSMode says whether the proxy starts TLS.
type ClientTLSMode uint8

// The modes of an upstream connection.
const (
	Plaintext ClientTLSMode = iota
	Originate
	// MeshIdentity asks for mutual TLS with the workloads' own certificates. Of the other fields only SubjectAltNames is read.
	MeshIdentity
)

// ClientTLS is TLS origination.
type ClientTLS struct {
	Origin Origin
	Mode   ClientTLSMode
	// Credential has the client certificate, if any. With no CA the system's roots serve.
	Credential
	TLSParameters
	SkipVerify bool
	// SNI is the server name to send.
	SNI string
	// AutoSNI sends the request's host, or on a TCP port the service's name, when SNI is empty.
	AutoSNI bool
	// VerifyName requires the server name in the certificate when SubjectAltNames is empty.
	VerifyName bool
}

// ClientAuth says what a server asks of its clients.
type ClientAuth uint8

// The levels of client authentication.
const (
	NoClientCertificate ClientAuth = iota
	OptionalClientCertificate
	RequiredClientCertificate
	// UnverifiedClientCertificate asks for one, and admits every client. What it is shown is no identity.
	UnverifiedClientCertificate
)

// ServerTLS is TLS termination.
type ServerTLS struct {
	Origin Origin
	// MeshIdentity serves with the Gateway's workload certificate, to clients that have one. Of the other fields only SubjectAltNames and ALPN are read.
	MeshIdentity bool
	// Credentials has one entry for each certificate. The first gives the CA and CRL.
	Credentials []Credential
	TLSParameters
	ClientAuth ClientAuth
}
