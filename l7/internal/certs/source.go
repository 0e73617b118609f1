package certs

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
	"weak"

	"shunt/config/model"
)

const (
	recheckInterval = time.Second
	maxFileSize     = 32 << 20
)

// A source follows the files of one credential.
type source struct {
	credential model.Credential
	log        *slog.Logger

	mu      sync.Mutex
	checked time.Time
	seen    contents  // What was last parsed, well or badly.
	good    *material // The last good version, or nil.
	problem error     // What is wrong with the files now, or nil.
}

// sources holds every source in use, so that a new plan inherits the last good
// version from the old one, and destinations with one CA share its pool.
var sources = struct {
	sync.Mutex
	byDigest map[[sha256.Size]byte]weak.Pointer[source]
}{byDigest: map[[sha256.Size]byte]weak.Pointer[source]{}}

func sourceOf(c model.Credential, log *slog.Logger) *source {
	hash := sha256.New()
	for _, part := range partsOf(&c) {
		fmt.Fprintf(hash, "%q%d:%s", part.File, len(part.Data), part.Data)
	}
	digest := [sha256.Size]byte(hash.Sum([]byte(nil)))

	sources.Lock()
	defer sources.Unlock()
	if s := sources.byDigest[digest].Value(); s != nil {
		return s
	}
	if log == nil {
		log = slog.Default()
	}
	s := &source{credential: c, log: log}
	sources.byDigest[digest] = weak.Make(s)
	runtime.AddCleanup(s, forgetSource, digest)
	return s
}

func forgetSource(digest [sha256.Size]byte) {
	sources.Lock()
	defer sources.Unlock()
	if sources.byDigest[digest].Value() == nil {
		delete(sources.byDigest, digest)
	}
}

// current returns the last good version, or why there has been none.
func (s *source) current() (*material, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.checked.IsZero() || time.Since(s.checked) >= recheckInterval {
		s.checked = time.Now()
		s.reloadLocked()
	}
	if s.good == nil {
		return nil, s.problem
	}
	return s.good, nil
}

// reloadLocked compares bytes, not times: those miss a swapped link and a quick second write.
func (s *source) reloadLocked() {
	data, err := s.read()
	if err == nil {
		if s.good != nil && s.problem == nil && slices.EqualFunc(data[:], s.seen[:], bytes.Equal) {
			return
		}
		var m *material
		if m, err = parse(&s.credential, &data); err == nil {
			if s.good != nil || s.problem != nil {
				s.log.Info("TLS files loaded", "files", s.files())
			}
			s.seen, s.good, s.problem = data, m, nil
			return
		}
	}
	switch {
	case s.problem != nil && s.problem.Error() == err.Error():
	case s.good != nil:
		s.log.Warn("TLS files are unusable; the last good version stays in force", "error", err)
	default:
		s.log.Error("TLS files are unusable; handshakes fail until they are fixed", "error", err)
	}
	s.problem = err
}

func (s *source) files() []string {
	var files []string
	for _, part := range partsOf(&s.credential) {
		if part.File != "" {
			files = append(files, part.File)
		}
	}
	return files
}

func (s *source) read() (data contents, err error) {
	for i, part := range partsOf(&s.credential) {
		if data[i] = part.Data; part.File == "" {
			continue
		}
		if strings.Contains(part.File, "-----BEGIN") {
			return data, fmt.Errorf("%s: PEM text was given in place of a file name", partNames[i])
		}
		if data[i], err = readFile(part.File); err != nil {
			if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
				err = pathErr.Err
			}
			return data, fmt.Errorf("%s: %w", describe(&s.credential, i), err)
		}
	}
	return data, nil
}

// readFile reads a regular file. A rule that names a pipe or a device must not stall handshakes.
func readFile(name string) ([]byte, error) {
	file, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, errors.New("not a regular file")
	case info.Size() > maxFileSize:
		return nil, fmt.Errorf("larger than %d MiB", maxFileSize>>20)
	}
	return io.ReadAll(io.LimitReader(file, maxFileSize))
}
