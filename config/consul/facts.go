package consul

import "cmp"

// facts is what a filter can see of an instance. Fields are named and typed as in Consul's health API.
type facts struct {
	Node    nodeFacts
	Service serviceFacts
	Checks  []checkFacts
}

type nodeFacts struct {
	ID, Node, Address, Datacenter, Partition, PeerName string
	Meta, TaggedAddresses                              map[string]string
}

type serviceFacts struct {
	Kind, ID, Service, Address, SocketPath, Namespace, Partition, PeerName string

	Port              int
	Tags              []string
	Meta              map[string]string
	TaggedAddresses   map[string]taggedAddress
	Weights           struct{ Passing, Warning int }
	EnableTagOverride bool
	Proxy             proxyFacts
	Connect           struct{ Native bool }
}

type proxyFacts struct {
	DestinationServiceName, DestinationServiceID, LocalServiceAddress string
	LocalServicePort                                                  int
}

type taggedAddress struct {
	Address string
	Port    int
}

type checkFacts struct {
	Node, CheckID, Name, Status, Notes, ServiceID, ServiceName, Type, Interval, Timeout, PeerName string

	ServiceTags []string
	ExposedPort int
}

func readNode(b *block) nodeFacts {
	return nodeFacts{
		ID: b.get("ID").Text(), Node: b.get("Node").Text(), Address: b.get("Address").Text(),
		Datacenter: cmp.Or(b.get("Datacenter").identifier(), defaultDatacenter),
		Partition:  b.get("Partition").Text(), PeerName: b.get("PeerName").Text(),
		Meta: b.get("Meta").textMap(), TaggedAddresses: b.get("TaggedAddresses").textMap(),
	}
}

func readCheck(b *block) checkFacts {
	return checkFacts{
		Node: b.get("Node").Text(), CheckID: b.get("CheckID").Text(), Name: b.get("Name").Text(), Status: b.get("Status").Text(),
		Notes: b.get("Notes").Text(), Type: b.get("Type").Text(), Interval: b.get("Interval").Text(), Timeout: b.get("Timeout").Text(),
		ServiceID: b.get("ServiceID").Text(), ServiceName: b.get("ServiceName").Text(), ServiceTags: b.get("ServiceTags").texts(),
		PeerName: b.get("PeerName").Text(), ExposedPort: int(b.get("ExposedPort").port()),
	}
}

func readProxyFacts(b *block) proxyFacts {
	return proxyFacts{
		DestinationServiceName: b.get("DestinationServiceName").Text(), DestinationServiceID: b.get("DestinationServiceID").Text(),
		LocalServiceAddress: b.get("LocalServiceAddress").Text(), LocalServicePort: int(b.get("LocalServicePort").port()),
	}
}
