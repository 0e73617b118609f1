package envoyv3_test

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/internal/envoyv3"
	"shunt/config/model"
)

type tree = map[string]any

// treatment is what the reader does with a field. The greatest one that is seen counts.
type treatment int

const (
	unknown     treatment = iota // It is taken for a misspelling, or the test cannot find a value for it.
	silent                       // It is accepted, and nothing shows.
	declared                     // A message names it as having no effect, or as not supported.
	implemented                  // It changes the model.
)

// descriptive are the fields that may be silent: they steer nothing in Envoy, or ask for what shunt does in any case.
const descriptive = `
	Node.id Node.metadata Node.dynamic_parameters Node.locality Node.user_agent_name Node.user_agent_version Node.user_agent_build_version
	Node.extensions Node.client_features Node.listening_addresses RuntimeLayer.name
	DiscoveryResponse.version_info DiscoveryResponse.canary DiscoveryResponse.type_url DiscoveryResponse.nonce DiscoveryResponse.control_plane
	DiscoveryResponse.resource_errors Resource.name Resource.resource_name Resource.aliases Resource.version Resource.cache_control Resource.metadata
	ConfigSource.authorities ConfigSource.initial_fetch_timeout RateLimitServiceConfig.transport_api_version
	DataSource.watched_directory PathConfigSource.watched_directory CertificateValidationContext.watched_directory TlsCertificate.watched_directory
	Listener.metadata Listener.traffic_direction FilterChain.metadata RouteConfiguration.metadata VirtualHost.metadata Route.metadata
	Cluster.metadata LocalityLbEndpoints.metadata LocalityLbEndpoints.proximity Metadata.typed_filter_metadata RateLimit.metadata_namespace
	Cluster.alt_stat_name Endpoint.observability_name GoogleGrpc.stat_prefix LocalRateLimit.stat_prefix RateLimit.stat_prefix ProxyProtocol.stat_prefix
	Filter.name TransportSocketMatch.name TransportSocket.name TypedExtensionConfig.name CustomClusterType.name RetryHostPredicate.name RetryPriority.name
	Cluster.ignore_health_on_host_removal CommonLbConfig.update_merge_window CommonLbConfig.ignore_new_hosts_until_first_hc
	LbSubsetConfig.locality_weight_aware LbSubsetSelector.single_host_per_subset RetryPolicy.host_selection_retry_max_attempts
	RouteConfiguration.max_direct_response_body_size_bytes WeightedCluster.total_weight InternalAddressConfig.unix_sockets RegexMatcher.google_re2
`

// checked are the fields that decide only which messages there are. TestMessages has each, or they hold only declared fields.
const checked = `
	ConfigSource.resource_api_version Listener.use_original_dst Listener.udp_listener_config RouteConfiguration.validate_clusters
	HttpFilter.is_optional FilterConfig.is_optional HttpConnectionManager.codec_type Decorator.propagate PreviousPrioritiesConfig.update_frequency
	Router.upstream_http_filters HttpProtocolOptions.http_filters
	RouteAction.cluster_not_found_response_code Cluster.http_protocol_options AutoHttpConfig.http_protocol_options UseDownstreamHttpConfig.http_protocol_options
`

// survey finds out what each field does, by loading documents with and without it.
type survey struct {
	*api
	seen    map[string]treatment
	visited map[string]bool

	document tree
	whole    outcome
}

type outcome struct {
	model string
	diags model.Diagnostics
}

func (s *survey) load() (o outcome) {
	root := nodeOf(s.document)
	objects := envoyv3.Read(doc.NewDocument(root), dialect.Options{}, &o.diags)
	if o.diags.HasErrors() {
		return o
	}
	var cfg model.Config
	envoyv3.Link(objects, dialect.Options{}, &cfg, &o.diags)
	text, err := json.Marshal([]any{cfg, objects[0].(dialect.Includer).Includes()})
	if err != nil {
		s.t.Fatal(err)
	}
	o.model = string(text)
	return o
}

// nodeOf gives every node one origin, so that only meanings differ between two models.
func nodeOf(value any) *doc.Node {
	at := model.Origin{File: "all.yaml"}
	switch value := value.(type) {
	case tree:
		n := doc.NewNode(doc.Map, "", at)
		for _, key := range slices.Sorted(maps.Keys(value)) {
			n.Set(key, nodeOf(value[key]))
		}
		return n
	case []any:
		n := doc.NewNode(doc.List, "", at)
		for _, item := range value {
			n.Append(nodeOf(item))
		}
		return n
	case string:
		return doc.NewNode(doc.String, value, at)
	}
	text, _ := json.Marshal(value)
	return doc.NewNode(doc.Number, string(text), at)
}

var declaration = regexp.MustCompile(`has no effect|is not supported|is left out|never matches`)

func declares(diags model.Diagnostics, key string) bool {
	return slices.ContainsFunc(diags, func(d model.Diagnostic) bool {
		return (d.Field == key || strings.HasSuffix(d.Field, "."+key)) && declaration.MatchString(d.Message)
	})
}

func (s *survey) visit(value any, typeName string) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			s.visit(item, typeName)
		}
	case tree:
		if url, isAny := value["@type"].(string); isAny {
			typeName = url[strings.LastIndexByte(url, '/')+1:]
		}
		m := s.message(typeName)
		if m.GetOptions().GetMapEntry() {
			for _, entry := range value {
				s.visit(entry, m.GetField()[1].GetTypeName())
			}
		} else if m != nil {
			s.try(value, strings.TrimPrefix(typeName, "."), m)
		}
	}
}

// try takes each field of a message out, or puts it in.
func (s *survey) try(owner tree, typeName string, m *message) {
	if !s.visited[typeName] {
		s.visited[typeName] = true
		s.tryAllAtOnce(owner, typeName, m)
	}
	for _, f := range m.GetField() {
		key, name := f.GetName(), typeName+"."+f.GetName()
		value, written := owner[key]
		switch {
		case written && s.seen[name] != implemented:
			delete(owner, key)
			s.seen[name] = max(s.seen[name], s.judge(key, s.whole, s.load()))
			owner[key] = value
		case s.seen[name] == silent && isDescriptive(name):
		case !written && s.seen[name] < declared:
			before := maps.Clone(owner)
			for _, other := range m.GetField() {
				if f.OneofIndex != nil && other.OneofIndex != nil && other.GetOneofIndex() == f.GetOneofIndex() {
					delete(owner, other.GetName())
				}
			}
			owner[key] = s.sample(f)
			s.seen[name] = max(s.seen[name], s.judge(key, s.load(), s.whole))
			delete(owner, key)
			maps.Copy(owner, before)
		}
		s.visit(value, f.GetTypeName())
	}
}

// tryAllAtOnce finds most of the declared fields with one load.
func (s *survey) tryAllAtOnce(owner tree, typeName string, m *message) {
	var added []string
	for _, f := range m.GetField() {
		if owner[f.GetName()] == nil {
			owner[f.GetName()], added = s.sample(f), append(added, f.GetName())
		}
	}
	with := s.load()
	for _, key := range added {
		if delete(owner, key); declares(with.diags, key) && !declares(s.whole.diags, key) {
			s.seen[typeName+"."+key] = declared
		}
	}
}

func (s *survey) judge(key string, with, without outcome) treatment {
	switch {
	case !with.diags.HasErrors() && with.model != without.model && !declares(with.diags, key):
		return implemented
	case declares(with.diags, key):
		return declared
	case with.diags.HasErrors():
		return unknown
	}
	return silent
}

var mayBeSilent = func() map[string]bool {
	names := map[string]bool{}
	for name := range strings.FieldsSeq(descriptive + checked) {
		names[name] = true
	}
	return names
}()

func isDescriptive(name string) bool {
	parts := strings.Split(name, ".")
	return mayBeSilent[strings.Join(parts[len(parts)-2:], ".")]
}

func TestEveryFieldOfTheAPIIsImplementedOrDeclared(t *testing.T) {
	s := &survey{api: openAPI(t), seen: map[string]treatment{}, visited: map[string]bool{}}
	for text := range strings.SplitSeq(readFile(t, "testdata/every-message.yaml"), "\n---\n") {
		s.document = nil
		if err := yaml.Unmarshal([]byte(text), &s.document); err != nil {
			t.Fatal(err)
		}
		if s.whole = s.load(); s.whole.diags.HasErrors() {
			t.Fatal(s.whole.diags)
		}
		s.visit(s.document, "envoy.config.bootstrap.v3.Bootstrap")
	}
	counts := map[treatment]int{}
	for _, typeName := range slices.Sorted(maps.Keys(s.visited)) {
		for _, f := range s.message(typeName).GetField() {
			name, inner := typeName+"."+f.GetName(), s.message(f.GetTypeName())
			switch counts[s.seen[name]]++; {
			case s.seen[name] == unknown:
				t.Errorf("%s is neither implemented nor declared", name)
			case s.seen[name] == silent && !isDescriptive(name):
				t.Errorf("%s is ignored silently", name)
			case s.seen[name] == implemented && inner != nil && !inner.GetOptions().GetMapEntry() && !s.visited[f.GetTypeName()[1:]]:
				t.Errorf("the test data has no %s, so its fields are not tried", name)
			}
		}
	}
	t.Logf("%d messages; fields: %d implemented, %d declared, %d descriptive", len(s.visited), counts[implemented], counts[declared], counts[silent])
}
