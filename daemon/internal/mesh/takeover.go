package mesh

import (
	"context"
	"errors"
	"io"
	"math"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// ParcelKey names the certificates among the descriptors of a takeover. A successor with no use for them closes it.
const ParcelKey = "certificates"

// settlePatience is how long a successor waits for the certificates that it was not passed.
const settlePatience = 5 * time.Second

// Parcel returns the certificates and their keys in a file that has no name, and is only in memory.
func (m *Mesh) Parcel() (*os.File, error) {
	fd, err := unix.MemfdCreate("shunt-certificates", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	file := os.NewFile(uintptr(fd), ParcelKey)
	if err := m.Store.Export(file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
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
