package machinedir

import (
	"os"
	"sync/atomic"

	"github.com/kadcache/kadcache/internal/object"
)

type blockBuffer [object.BlockSize + blockOverhead]byte

// blockID is all that a block's signature covers, and its signer.
type blockID struct {
	version, sum object.Hash
	signer       object.Signer
	index        int64
	last         bool
}

// body is a read-only object.Body in another node's file. Once a block has
// failed it holds none, so that the reader turns to another source.
type body struct {
	*entry
	d    *Dir
	file *os.File

	failed, used atomic.Bool
	only         *object.Block // the whole body, if it is one block
	buffer       *blockBuffer  // where only lies
}

// preload reads a body of one block, so that a bad one is passed over before it is called a hit.
func (b *body) preload() bool {
	if b.size <= object.BlockSize {
		b.buffer = b.d.buffers.Get().(*blockBuffer)
		b.only = b.read(0, b.buffer)
	}
	return !b.failed.Load()
}

func (*body) Tier() object.Tier       { return object.Disk }
func (b *body) Size() int64           { return b.size }
func (*body) Put(*object.Block) error { return object.ErrNoRoom }

func (b *body) Held() object.Spans {
	if b.failed.Load() {
		return nil
	}
	return object.Spans{{To: object.BlockCount(b.size)}}
}

func (b *body) Block(i int64, scratch []byte) (*object.Block, error) {
	if !b.Held().Has(i) {
		return nil, object.ErrMissing
	}
	if !b.used.Swap(true) {
		b.d.noteUse(b.copy.Key)
	}
	if b.only != nil {
		return b.only, nil
	}
	buffer := b.d.buffers.Get().(*blockBuffer)
	defer b.d.buffers.Put(buffer)
	block := b.read(i, buffer)
	if block == nil {
		return nil, object.ErrMissing
	}
	block.Data = append(scratch[:0], block.Data...)
	return block, nil
}

// read returns block i, checked, or nil.
func (b *body) read(i int64, buffer *blockBuffer) *object.Block {
	sealed := buffer[:min(b.size-i*object.BlockSize, object.BlockSize)+int64(blockOverhead)]
	var block *object.Block
	_, err := b.file.ReadAt(sealed, b.header.blockAt(i))
	if err == nil {
		block, err = b.seal.openBlock(sealed, i, i == object.BlockCount(b.size)-1)
	}
	if err == nil {
		err = b.d.verify(block, b.copy.Head)
	}
	if err != nil {
		b.d.reject(b.entry)
	}
	if err != nil || b.d.config.Banned(block.Signer) {
		b.failed.Store(true)
		return nil
	}
	return block
}

// verify is Block.Verify, less a signature that has been checked before.
func (d *Dir) verify(b *object.Block, head *object.Head) error {
	id := blockID{head.Version, b.Sum, b.Signer, b.Index, b.Last}
	if _, checked := d.blocks.Get(id); checked && object.Sum(b.Data) == b.Sum {
		return nil
	}
	err := b.Verify(head)
	if err == nil {
		d.blocks.Add(id, struct{}{})
	}
	return err
}

func (b *body) Close() {
	if b.file.Close() == nil && b.buffer != nil {
		b.d.buffers.Put(b.buffer)
	}
}
