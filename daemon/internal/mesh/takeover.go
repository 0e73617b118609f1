package mesh

import (
	"context"
	"io"
	"math"
	"os"
	"time"

	"shunt/internal/descriptor"
)

// ParcelKey names the certificates among the descriptors of a takeover. A successor with no use for them closes it.
const ParcelKey = "certificates"

// settlePatience is how long a successor waits for the certificates that it was not passed.
const settlePatience = 5 * time.Second

// Parcel returns the certificates and their keys in a file that has no name, and is only in memory.
func (m *Mesh) Parcel() (*os.File, error) {
	return descriptor.InMemory("shunt-certificates", func(file *os.File) error { return m.Store.Export(file) })
}

// Unpack takes a predecessor's Parcel, and closes it.
func (m *Mesh) Unpack(parcel *os.File) error {
	defer parcel.Close()
	return m.Store.Import(io.NewSectionReader(parcel, 0, math.MaxInt64))
}

// Settle gives the source a moment to issue what is needed and was not passed.
func (m *Mesh) Settle(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, settlePatience)
	defer cancel()
	m.Store.Settle(ctx)
}
