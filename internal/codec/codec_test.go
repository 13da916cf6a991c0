package codec

import (
	"bytes"
	"errors"
	"io"
	"math/rand"
	"reflect"
	"testing"
	"testing/quick"
)

type message struct {
	Name string   `cbor:"1,keyasint"`
	Data []byte   `cbor:"2,keyasint"`
	List [][]byte `cbor:"3,keyasint"`
}

// Frames pass through reused buffers, so a message must not change when later ones are read.
func TestMessagesOutliveTheirFrames(t *testing.T) {
	property := func(sent []message) bool {
		var stream bytes.Buffer
		got := make([]message, len(sent))
		for _, m := range sent {
			if WriteFrame(&stream, m) != nil {
				return false
			}
		}
		for i := range got {
			if ReadFrame(&stream, 1<<20, &got[i]) != nil {
				return false
			}
		}
		return stream.Len() == 0 && reflect.DeepEqual(got, sent)
	}
	if err := quick.Check(property, &quick.Config{MaxCount: 30, Rand: rand.New(rand.NewSource(1))}); err != nil {
		t.Error(err)
	}
}

func TestBadFramesAreRefused(t *testing.T) {
	var frame bytes.Buffer
	_ = WriteFrame(&frame, message{Data: make([]byte, 100)})
	if err := ReadFrame(bytes.NewReader(frame.Bytes()), 100, new(message)); !errors.Is(err, ErrTooLarge) {
		t.Errorf("over the limit: %v", err)
	}
	if err := ReadFrame(bytes.NewReader(frame.Bytes()[:50]), 200, new(message)); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("cut short: %v", err)
	}
}
