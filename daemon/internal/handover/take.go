package handover

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net"
	"os"
)

// Heir is the part of the new daemon that takes connections.
type Heir interface {
	// Resume serves an idle connection, with the key of its listener.
	Resume(key string, conn net.Conn)
	// Inherit readies a stream, and takes the connections over whatever the outcome.
	// It must not touch them until settle is called, with whether the old daemon has released them.
	Inherit(key uint64, client, server net.Conn, state []byte) (settle func(released bool), err error)
}

// taker is the new daemon's end of the channel.
type taker struct {
	*channel
	heir Heir
	// arriving is the offer whose state is not whole yet, if there is one.
	arriving *arrival
	held     map[uint64]func(released bool)
}

type arrival struct {
	number, key uint64
	files       []*os.File
	// state is whole at its capacity.
	state []byte
}

// takeStreams returns once the channel has ended.
func takeStreams(c *channel, heir Heir) {
	t := &taker{channel: c, heir: heir, held: map[uint64]func(bool){}}
	for p, err := t.read(); err == nil; p, err = t.read() {
		t.hear(p)
	}
	t.abandon()
	for number := range t.held {
		t.settle(number, false)
	}
}

func (t *taker) hear(p packet) {
	if p.step == stepOffer && len(p.body) >= offerSize {
		t.abandon()
		t.arriving = &arrival{p.number, binary.BigEndian.Uint64(p.body), p.files, make([]byte, 0, binary.BigEndian.Uint32(p.body[8:]))}
	} else {
		closeAll(p.files)
	}
	isArriving := t.arriving != nil && t.arriving.number == p.number
	switch {
	case p.step == stepRelease:
		t.settle(p.number, true)
	case p.step == stepCancel:
		if t.settle(p.number, false); isArriving {
			t.abandon()
		}
		t.answer(p.number, errors.New("it was cancelled"))
	case isArriving:
		a := t.arriving
		if p.step == stepState {
			a.state = append(a.state, p.body[:min(len(p.body), cap(a.state)-len(a.state))]...)
		}
		if len(a.state) == cap(a.state) {
			t.arriving = nil
			t.answer(a.number, t.hold(a))
		}
	}
}

// abandon drops an offer that the old daemon did not finish.
func (t *taker) abandon() {
	if t.arriving != nil {
		closeAll(t.arriving.files)
		t.arriving = nil
	}
}

func (t *taker) hold(a *arrival) error {
	if len(a.files) != 2 {
		closeAll(a.files)
		return errNoDescriptor
	}
	client, clientErr := connOf(a.files[0])
	server, serverErr := connOf(a.files[1])
	if err := cmp.Or(clientErr, serverErr); err != nil {
		for _, conn := range []net.Conn{client, server} {
			if conn != nil {
				_ = conn.Close()
			}
		}
		return err
	}
	settle, err := t.heir.Inherit(a.key, client, server, a.state)
	if err == nil {
		t.held[a.number] = settle
	}
	return err
}

// answer can fail only if the old daemon has gone, and then no release follows.
func (t *taker) answer(number uint64, refusal error) {
	if refusal == nil {
		_ = t.write(stepHeld, number, nil)
	} else {
		reason := refusal.Error()
		_ = t.write(stepRefused, number, []byte(reason[:min(len(reason), maxBody)]))
	}
}

func (t *taker) settle(number uint64, released bool) {
	if settle := t.held[number]; settle != nil {
		delete(t.held, number)
		settle(released)
	}
}
