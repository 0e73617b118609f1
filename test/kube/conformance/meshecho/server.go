package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"

	"github.com/spf13/pflag"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

func serve(args []string) error {
	flags := pflag.NewFlagSet("server", pflag.ContinueOnError)
	ports, grpcPort := flags.StringArray("port", []string{"8080"}, "an HTTP port"), flags.String("grpc", "", "the gRPC port")
	const undialled = "not served, since no test dials it"
	tlsPorts := flags.StringArray("tls", nil, undialled)
	for _, name := range []string{"tcp", "crt", "key"} {
		flags.String(name, "", undialled)
	}
	if err := flags.Parse(args); err != nil {
		return err
	}
	hostname, err := os.Hostname()
	if err != nil {
		return err
	}
	failed := make(chan error)
	listen := func(port string, serve func(net.Listener) error) {
		l, err := net.Listen("tcp", ":"+port)
		if err == nil {
			err = serve(l)
		}
		failed <- err
	}
	for _, port := range *ports {
		if !slices.Contains(*tlsPorts, port) {
			go listen(port, httpServer(hostname, port).Serve)
		}
	}
	if *grpcPort != "" {
		go listen(*grpcPort, grpcServer(hostname).Serve)
	}
	return <-failed
}

func httpServer(hostname, port string) *http.Server {
	s := &http.Server{Protocols: new(http.Protocols), Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		fmt.Fprintf(w, "Hostname=%s\nServicePort=%s\nHost=%s\nURL=%s\nMethod=%s\nProto=%s\n", hostname, port, r.Host, r.RequestURI, r.Method, r.Proto)
		printHeaders(w, "RequestHeader", r.Header)
	})}
	s.Protocols.SetHTTP1(true)
	s.Protocols.SetUnencryptedHTTP2(true)
	return s
}

func printHeaders(w io.Writer, field string, headers http.Header) {
	for name, values := range headers {
		for _, value := range values {
			fmt.Fprintf(w, "%s=%s:%s\n", field, name, value)
		}
	}
}

func grpcServer(hostname string) *grpc.Server {
	return grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		if err := stream.RecvMsg(new(emptypb.Empty)); err != nil {
			return err
		}
		return stream.SendMsg(wrapperspb.String("Hostname=" + hostname + "\nProto=GRPC\n"))
	}))
}
