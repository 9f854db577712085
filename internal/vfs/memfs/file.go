package memfs

import (
	"io"
	"io/fs"
	"slices"
	"syscall"
)

type file struct {
	disk                        *FS
	node                        *node
	path                        string
	writable, holdsLock, closed bool
}

// write is what it takes to undo one unsynced write or truncation. The new
// bytes are read back from the file at a crash, so that an append keeps no copy.
type write struct {
	truncation     bool // To the size in offset.
	offset, length int
	oldSize        int
	oldBytes       []byte // From offset on.
}

func resize(data []byte, size int) []byte {
	if size <= len(data) {
		return data[:size]
	}
	return append(data, make([]byte, size-len(data))...)
}

func overwrite(data []byte, offset int, p []byte) []byte {
	if len(p) == 0 {
		return data
	}
	data = resize(data, max(len(data), offset))
	return append(data, p[copy(data[offset:], p):]...)
}

func (f *file) do(op string, run func() error) error {
	return f.disk.do(op, f.path, func() error {
		if f.closed {
			return fs.ErrClosed
		}
		return run()
	})
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.do("read", func() error {
		if offset < 0 {
			return syscall.EINVAL
		}
		n = copy(p, f.node.data[min(int(offset), len(f.node.data)):])
		return nil
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.do("write", func() (err error) {
		if !f.writable {
			return syscall.EBADF
		}
		if offset < 0 {
			return syscall.EINVAL
		}
		start, size := int(offset), len(f.node.data)
		if f.disk.full && len(p) > 0 && start+len(p) > size {
			p, err = p[:len(p)/2], syscall.ENOSPC
		}
		n = len(p)
		old := slices.Clone(f.node.data[min(start, size):min(start+n, size)])
		f.node.unsyncedWrites = append(f.node.unsyncedWrites, write{offset: start, length: n, oldSize: size, oldBytes: old})
		f.node.data = overwrite(f.node.data, start, p)
		return err
	})
	return n, err
}

func (f *file) Truncate(size int64) error {
	return f.do("truncate", func() error {
		if !f.writable || size < 0 {
			return syscall.EINVAL
		}
		oldSize := len(f.node.data)
		old := slices.Clone(f.node.data[min(int(size), oldSize):])
		f.node.unsyncedWrites = append(f.node.unsyncedWrites, write{truncation: true, offset: int(size), oldSize: oldSize, oldBytes: old})
		f.node.data = resize(f.node.data, int(size))
		return nil
	})
}

func (f *file) Size() (size int64, err error) {
	err = f.do("stat", func() error {
		size = int64(len(f.node.data))
		return nil
	})
	return size, err
}

func (f *file) Sync() error {
	f.disk.waitForSync()
	return f.do("sync", func() error {
		f.node.unsyncedWrites = nil
		return nil
	})
}

func (f *file) Close() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if f.closed {
		return &fs.PathError{Op: "close", Path: f.path, Err: fs.ErrClosed}
	}
	f.closed = true
	if f.holdsLock {
		f.node.locked = false
	}
	return nil
}
