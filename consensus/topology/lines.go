package topology

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// The topology is a list of lines in the KafkaBrokers value. Fabric 2.5 peers
// refuse an entry unless it looks like HOST:PORT, so a line is words joined by
// dots, and its port is 0 unless it ends in a node's address. Only the last
// value of a line may hold dots.
const (
	formatVersion = "1"

	kindVersion   = "rcanopus"
	kindTuning    = "tuning"
	kindGroup     = "group"
	kindSuperleaf = "superleaf"
	kindNode      = "node"

	versionLine = kindVersion + ".version." + formatVersion + ":0"

	maxLines     = 2*MaxNodes + MaxGroups + 64
	maxLineBytes = 2048
)

var brokerPattern = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9.-]*[A-Za-z0-9])?:[0-9]{1,5}$`)

// lines spells out every setting, so that a later release's defaults cannot
// change a running channel.
func (t *Topology) lines() []string {
	lines := []string{versionLine}
	tuning := t.Tuning
	for _, s := range tuning.settings() {
		lines = append(lines, fmt.Sprintf("tuning.%s.%s:0", s.key, s.format()))
	}
	for _, group := range t.Groups {
		path := ""
		if group.Path != "" {
			path = ".path." + strings.ReplaceAll(group.Path, "/", ".")
		}
		lines = append(lines, fmt.Sprintf("group.%d.name.%s%s:0", group.ID, group.Name, path))
		for _, superleaf := range group.Superleaves {
			lines = append(lines, fmt.Sprintf("superleaf.%d.name.%s.group.%d.msp.%s:0",
				superleaf.ID, superleaf.Name, group.ID, escape(superleaf.MSPID)))
			for _, node := range superleaf.Nodes {
				host, port := node.hostPort()
				lines = append(lines, fmt.Sprintf("node.%d.name.%s.superleaf.%d.cert.%s.address.%s:%d",
					node.ID, node.Name, superleaf.ID, fingerprint(node.Certificate), escape(host), port))
			}
		}
	}
	return lines
}

func (n *Node) hostPort() (string, uint16) {
	host, port, _ := splitAddress(n.Address) // New checked it.
	return host, port
}

// fingerprint is the SHA-256 of a PEM certificate's DER bytes, or "" for other text.
func fingerprint(certificate []byte) string {
	block, _ := pem.Decode(certificate)
	if block == nil {
		return ""
	}
	sum := sha256.Sum256(block.Bytes)
	return hex.EncodeToString(sum[:])
}

// escape writes each byte that a host name cannot hold as two hyphens and two
// hex digits.
func escape(text string) string {
	var out strings.Builder
	for i := range len(text) {
		c := text[i]
		inner := i+1 < len(text) && isAlphanumeric(text[i+1])
		if isAlphanumeric(c) || (inner && (c == '.' || c == '-')) {
			out.WriteByte(c)
		} else {
			fmt.Fprintf(&out, "--%02X", c)
		}
	}
	return out.String()
}

func unescape(text string) (string, error) {
	var out strings.Builder
	for {
		plain, rest, found := strings.Cut(text, "--")
		out.WriteString(plain)
		if !found {
			return out.String(), nil
		}
		code, err := hex.DecodeString(rest[:min(2, len(rest))])
		if err != nil || len(code) != 1 {
			return "", errors.New("two hyphens must be followed by a byte in hex; write a hyphen as --2D")
		}
		out.Write(code)
		text = rest[2:]
	}
}

func isAlphanumeric(c byte) bool {
	return '0' <= c && c <= '9' || 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'
}

// match reads words by a form such as "group.ID.name.NAME", and returns the
// values that stand where the form has capitals. The last takes all the rest.
func match(words, form string) ([]string, error) {
	wanted := strings.Split(form, ".")
	given := strings.SplitN(words, ".", len(wanted))
	var values []string
	for i, key := range wanted {
		switch {
		case i == len(given):
			return nil, fmt.Errorf("it ends before %s; write %s", key, form)
		case key == strings.ToUpper(key):
			values = append(values, given[i])
		case key != given[i]:
			return nil, fmt.Errorf("unknown key %q where %q belongs; write %s", given[i], key, form)
		}
	}
	return values, nil
}

func parseID(text string) (uint32, error) {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil || id == 0 {
		return 0, fmt.Errorf("%q is not an ID; write a whole number from 1 to 4294967295", text)
	}
	return uint32(id), nil
}
