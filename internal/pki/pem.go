package pki

import (
	"bytes"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"slices"

	"github.com/rcanopus/rcanopus/internal/textfile"
)

const (
	// MaxFileBytes bounds a PEM file.
	MaxFileBytes = 16 << 20
	// CertificateBlock is the PEM label of a certificate.
	CertificateBlock = "CERTIFICATE"
)

// ReadFolder returns the blocks with one of labels in a folder's files, in name
// order. As in Fabric, the folder may be absent and may hold other files.
func ReadFolder(dir string, labels ...string) ([]*pem.Block, error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot list %q: %w", dir, errors.Unwrap(err))
	}
	var all []*pem.Block
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		// Stat follows links, of which a mounted Kubernetes secret is made.
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			continue
		}
		blocks, err := ReadPEM(path, labels...)
		if err != nil && !errors.Is(err, textfile.ErrNotText) {
			return nil, err
		}
		if len(blocks) == 0 {
			// Not Fabric's logger: importing that takes over gRPC's log in any program.
			log.Printf("Ignoring %q: it is not UTF-8 or UTF-16 text with a PEM block of type %s", path, labels[0])
		}
		all = append(all, blocks...)
	}
	return all, nil
}

// ReadPEM returns the blocks with one of labels in a file, and refuses one that is cut short.
func ReadPEM(path string, labels ...string) ([]*pem.Block, error) {
	text, err := textfile.Read(path, MaxFileBytes)
	if err != nil {
		return nil, err
	}
	blocks := Blocks(text, labels...)
	if len(blocks) < countBegun(text, labels...) {
		return nil, fmt.Errorf("%q has a PEM block that is cut short or damaged; copy the file again", path)
	}
	return blocks, nil
}

// Blocks returns those with one of labels in a text, without their headers.
func Blocks(text []byte, labels ...string) []*pem.Block {
	var blocks []*pem.Block
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if slices.Contains(labels, block.Type) {
			blocks = append(blocks, &pem.Block{Type: block.Type, Bytes: block.Bytes})
		}
	}
	return blocks
}

// countBegun counts damaged blocks too, which pem.Decode passes over.
func countBegun(text []byte, labels ...string) (count int) {
	for _, label := range labels {
		count += bytes.Count(text, []byte("-----BEGIN "+label+"-----"))
	}
	return count
}
