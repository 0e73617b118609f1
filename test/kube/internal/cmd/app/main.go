// Command app runs in the test pods.
package main

import (
	"cmp"
	"context"
	"log"
	"os"
	"os/signal"
	"syscall"

	"shunt/test/kube/internal/app"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	err := app.Run(ctx, cmp.Or(os.Getenv("ANSWER"), os.Getenv("POD_NAME")), os.Getenv("POD_UID"), os.Getenv("FIRST"))
	stop()
	if err != nil {
		log.Fatal(err)
	}
}
