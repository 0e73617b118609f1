package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const requestTimeout = 15 * time.Second

// call prints each answer, with an empty line after it.
func call(args []string) error {
	flags := pflag.NewFlagSet("client", pflag.ContinueOnError)
	method, count := flags.String("method", http.MethodGet, "of an HTTP request"), flags.Int("count", 1, "requests, on one connection")
	headers := flags.StringArrayP("header", "H", nil, "NAME:VALUE, of an HTTP request")
	if err := flags.Parse(args); err != nil {
		return err
	} else if flags.NArg() != 1 {
		return errors.New("name one URL")
	}
	request := func(ctx context.Context) (string, error) { return callHTTP(ctx, *method, flags.Arg(0), *headers) }
	if address, isGRPC := strings.CutPrefix(flags.Arg(0), "grpc://"); isGRPC {
		conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials()))
		if err != nil {
			return err
		}
		defer conn.Close()
		request = func(ctx context.Context) (string, error) {
			var answer wrapperspb.StringValue
			err := conn.Invoke(ctx, grpcMethod, new(emptypb.Empty), &answer)
			return "StatusCode=200\n" + answer.Value, err // The suite takes that for gRPC's OK.
		}
	}
	for range *count {
		ctx, cancel := context.WithTimeout(context.Background(), requestTimeout)
		answer, err := request(ctx)
		if cancel(); err != nil {
			return err
		}
		fmt.Print(strings.TrimSpace(answer), "\n\n")
	}
	return nil
}

// callHTTP follows no redirect, and sends the names of headers as they are spelled.
func callHTTP(ctx context.Context, method, url string, headers []string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, method, url, nil)
	if err != nil {
		return "", err
	}
	for _, header := range headers {
		if name, value, _ := strings.Cut(header, ":"); strings.EqualFold(name, "Host") {
			request.Host = value
		} else {
			request.Header[name] = append(request.Header[name], value)
		}
	}
	response, err := http.DefaultTransport.RoundTrip(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	var answer strings.Builder
	fmt.Fprintf(&answer, "StatusCode=%d\n", response.StatusCode)
	printHeaders(&answer, "ResponseHeader", response.Header)
	_, err = io.Copy(&answer, response.Body)
	return answer.String(), err
}
