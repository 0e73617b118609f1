//go:build identity

package identity

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"shunt/test/harness"
)

// The arguments that make the test binary a workload's program.
const serveArgument, callArgument = "identity-serve", "identity-call"

// The ports of a server. The last two speak HTTP too, though no Service says so of the second.
const (
	greeterPort, grpcPort = "3306", "9000"
	httpPort, opaquePort  = "8080", "5432"
	serving               = "is serving"
)

// runServer answers with "NAME PEER", as a harness.Backend does. With no ports it has the usual ones.
func runServer(name string, ports []string) {
	if len(ports) == 0 {
		ports = []string{greeterPort, grpcPort, httpPort, opaquePort}
	}
	for _, port := range ports {
		listener, err := net.Listen("tcp", ":"+port)
		if err != nil {
			log.Fatal(err)
		}
		serve := serveHTTP
		switch port {
		case greeterPort:
			serve = greet
		case grpcPort:
			serve = serveGRPC
		}
		go func() { log.Fatal(serve(name, listener)) }()
	}
	fmt.Println(name, serving)
	select {}
}

func serveHTTP(name string, listener net.Listener) error {
	server := &http.Server{Protocols: new(http.Protocols), Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/xfcc" {
			fmt.Fprintln(w, cmp.Or(strings.ReplaceAll(strings.Join(r.Header.Values("X-Forwarded-Client-Cert"), ","), " ", ""), "none"), r.RemoteAddr)
		} else {
			fmt.Fprintln(w, name, r.RemoteAddr)
		}
	})}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	return server.Serve(listener)
}

// greet speaks first, and then waits for the client to close.
func greet(name string, listener net.Listener) error {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		go func() {
			defer conn.Close()
			fmt.Fprintln(conn, name, conn.RemoteAddr())
			_, _ = io.Copy(io.Discard, conn)
		}()
	}
}

func serveGRPC(name string, listener net.Listener) error {
	return grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		if err := stream.RecvMsg(new(wrapperspb.StringValue)); err != nil {
			return err
		}
		caller, _ := peer.FromContext(stream.Context())
		return stream.SendMsg(wrapperspb.String(fmt.Sprint(name, " ", caller.Addr)))
	})).Serve(listener)
}

// runGRPCCall prints the answer, or the error.
func runGRPCCall(address string) {
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		log.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), harness.Patience)
	defer cancel()
	answer := new(wrapperspb.StringValue)
	if err := conn.Invoke(ctx, "/shop.Till/Ask", wrapperspb.String("?"), answer); err != nil {
		answer.Value = err.Error()
	}
	fmt.Println(answer.Value)
}
