package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"
)

const (
	formatVersion = 1
	segmentMagic  = "RCLEDGER"
	segmentSuffix = ".blocks"

	segmentHeaderBytes = 24
	recordHeaderBytes  = 32
	// maxBlockBytes is far above any block that gRPC would deliver.
	maxBlockBytes = 1 << 30
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// ledgerID is random. It ties segments and index together, and salts record
// headers, so that no transaction can hold bytes that pass for one.
type ledgerID uint64

func (id ledgerID) checksum(data []byte) uint32 {
	return crc32.Update(uint32(id), castagnoli, data)
}

func segmentName(firstBlock uint64) string {
	return fmt.Sprintf("%020d%s", firstBlock, segmentSuffix)
}

func parseSegmentName(name string) (firstBlock uint64, ok bool) {
	firstBlock, err := strconv.ParseUint(strings.TrimSuffix(name, segmentSuffix), 10, 64)
	return firstBlock, err == nil && name == segmentName(firstBlock)
}

func segmentHeader(id ledgerID) []byte {
	raw := binary.BigEndian.AppendUint32([]byte(segmentMagic), formatVersion)
	raw = binary.BigEndian.AppendUint64(raw, uint64(id))
	return binary.BigEndian.AppendUint32(raw, checksum(raw))
}

var errBadSegmentHeader = errors.New("the file's header is not that of a block file")

func parseSegmentHeader(raw *[segmentHeaderBytes]byte) (ledgerID, error) {
	if string(raw[:8]) != segmentMagic || binary.BigEndian.Uint32(raw[20:]) != checksum(raw[:20]) {
		return 0, errBadSegmentHeader
	}
	if version := binary.BigEndian.Uint32(raw[8:]); version != formatVersion {
		return 0, fmt.Errorf("it has format version %d, and this orderer reads version %d; run the release that wrote it", version, formatVersion)
	}
	return ledgerID(binary.BigEndian.Uint64(raw[12:])), nil
}

// recordHeader stands before each block. One with no block is a seal.
type recordHeader struct {
	length uint32
	number uint64
	// durable is the ledger's height when the record was written.
	durable uint64
	// following counts the later blocks of the same Append.
	following uint32
	checksum  uint32
}

func sealHeader(height uint64) recordHeader { return recordHeader{number: height, durable: height} }

// finalSeal ends a segment once the next one exists, so that the loss of that one shows.
func finalSeal(height uint64) recordHeader {
	return recordHeader{number: height, durable: height, following: 1}
}

func (h recordHeader) put(raw []byte, id ledgerID) {
	binary.BigEndian.PutUint32(raw, h.length)
	binary.BigEndian.PutUint64(raw[4:], h.number)
	binary.BigEndian.PutUint64(raw[12:], h.durable)
	binary.BigEndian.PutUint32(raw[20:], h.following)
	binary.BigEndian.PutUint32(raw[24:], h.checksum)
	binary.BigEndian.PutUint32(raw[28:], id.checksum(raw[:28]))
}

func (h recordHeader) encode(id ledgerID) []byte {
	raw := make([]byte, recordHeaderBytes)
	h.put(raw, id)
	return raw
}

// parseRecordHeader reads the first recordHeaderBytes of raw.
func parseRecordHeader(raw []byte, id ledgerID) (recordHeader, bool) {
	h := recordHeader{
		length:    binary.BigEndian.Uint32(raw),
		number:    binary.BigEndian.Uint64(raw[4:]),
		durable:   binary.BigEndian.Uint64(raw[12:]),
		following: binary.BigEndian.Uint32(raw[20:]),
		checksum:  binary.BigEndian.Uint32(raw[24:]),
	}
	plausible := h.length <= maxBlockBytes && h.number-h.durable < 1<<32
	return h, plausible && binary.BigEndian.Uint32(raw[28:]) == id.checksum(raw[:28])
}
