package topology

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// decoder reads lines in any order after the first, and remembers where each
// member and setting stood, for its errors.
type decoder struct {
	lines []string
	// certificates holds PEM certificates by fingerprint.
	certificates map[string][]byte

	tuning       Tuning
	groups       []*Group
	groupByID    map[uint32]*Group
	leafByID     map[uint32]*Superleaf
	memberLines  map[member]int
	settingLines map[string]int
}

func newDecoder(lines []string) *decoder {
	return &decoder{
		lines:        lines,
		tuning:       DefaultTuning(),
		groupByID:    map[uint32]*Group{},
		leafByID:     map[uint32]*Superleaf{},
		memberLines:  map[member]int{},
		settingLines: map[string]int{},
	}
}

// decode reads lines that passed checkForm.
func (d *decoder) decode(certificates map[string][]byte) (*Topology, error) {
	d.certificates = certificates
	// Parents are read before their children.
	for _, kind := range []struct {
		name string
		read func(index int, words, port string) error
	}{{kindTuning, d.readSetting}, {kindGroup, d.readGroup}, {kindSuperleaf, d.readSuperleaf}, {kindNode, d.readNode}} {
		for index, line := range d.lines {
			if words, port, _ := strings.Cut(line, ":"); kindOf(words) == kind.name {
				if err := kind.read(index, words, port); err != nil {
					return nil, d.at(index, err)
				}
			}
		}
	}
	topology, err := New(d.groups, d.tuning)
	if err != nil {
		return nil, d.locate(err)
	}
	return topology, nil
}

func kindOf(words string) string {
	kind, _, _ := strings.Cut(words, ".")
	return kind
}

func (d *decoder) checkForm() error {
	switch {
	case len(d.lines) == 0:
		return errors.New("the channel config holds no topology; list it in the Orderer group's KafkaBrokers value, starting with " + versionLine)
	case len(d.lines) > maxLines:
		return fmt.Errorf("KafkaBrokers has %d lines, above the limit of %d; list fewer members", len(d.lines), maxLines)
	}
	if version, found := strings.CutPrefix(d.lines[0], kindVersion+".version."); !found {
		return d.at(0, errors.New("the first line must give the version; write "+versionLine))
	} else if d.lines[0] != versionLine {
		return d.at(0, fmt.Errorf("unknown version %.20q; this release reads %s, so upgrade it or correct the line", strings.TrimSuffix(version, ":0"), versionLine))
	}
	for index := 1; index < len(d.lines); index++ {
		if err := checkLine(d.lines[index]); err != nil {
			return d.at(index, err)
		}
	}
	return nil
}

func checkLine(line string) error {
	if len(line) > maxLineBytes {
		return fmt.Errorf("it has %d bytes, above the limit of %d; shorten it", len(line), maxLineBytes)
	}
	if !brokerPattern.MatchString(line) {
		return errors.New("it does not look like HOST:PORT, which Fabric 2.5 peers demand; use only letters, digits, dots and hyphens, then a colon and a port (0 except for a node)")
	}
	switch kind := kindOf(line); kind {
	case kindNode:
		return nil
	case kindTuning, kindGroup, kindSuperleaf:
		if !strings.HasSuffix(line, ":0") {
			return errors.New("only a node has a port; end the line with :0")
		}
		return nil
	default:
		return fmt.Errorf("unknown key %q; start the line with tuning, group, superleaf or node", kind)
	}
}

func (d *decoder) at(index int, err error) error {
	return fmt.Errorf("KafkaBrokers line %d (%.200q): %w", index+1, d.lines[index], err)
}

// locate adds the line of the member or setting that err blames.
func (d *decoder) locate(err error) error {
	if blamed, ok := errors.AsType[*memberError](err); ok {
		return d.at(d.memberLines[blamed.member], err)
	}
	if blamed, ok := errors.AsType[*settingError](err); ok {
		return d.at(d.settingLines[blamed.key], err)
	}
	return fmt.Errorf("KafkaBrokers: %w", err)
}

func (d *decoder) readSetting(index int, words, _ string) error {
	values, err := match(words, "tuning.KEY.VALUE")
	if err != nil {
		return err
	}
	if first, repeated := d.settingLines[values[0]]; repeated {
		return fmt.Errorf("line %d already sets %s; remove one of the two", first+1, values[0])
	}
	d.settingLines[values[0]] = index
	return d.tuning.set(values[0], values[1])
}

// readMember reads a line whose first value is an ID, and returns the other values.
func (d *decoder) readMember(index int, words, form string) (id uint32, values []string, err error) {
	if values, err = match(words, form); err != nil {
		return 0, nil, err
	}
	if id, err = parseID(values[0]); err != nil {
		return 0, nil, err
	}
	m := member{kindOf(form), id}
	if first, repeated := d.memberLines[m]; repeated {
		return 0, nil, fmt.Errorf("line %d has the same ID; give each %s its own", first+1, m.kind)
	}
	d.memberLines[m] = index
	return id, values[1:], nil
}

func (d *decoder) readGroup(index int, words, _ string) error {
	form := "group.ID.name.NAME"
	if strings.Count(words, ".") > strings.Count(form, ".") {
		form += ".path.PATH"
	}
	id, values, err := d.readMember(index, words, form)
	if err != nil {
		return err
	}
	group := &Group{ID: GroupID(id), Name: values[0], Path: strings.ReplaceAll(strings.Join(values[1:], ""), ".", "/")}
	d.groups = append(d.groups, group)
	d.groupByID[id] = group
	return nil
}

func (d *decoder) readSuperleaf(index int, words, _ string) error {
	id, values, err := d.readMember(index, words, "superleaf.ID.name.NAME.group.ID.msp.MSPID")
	if err != nil {
		return err
	}
	group, err := parent(d.groupByID, kindGroup, values[1])
	if err != nil {
		return err
	}
	mspID, err := unescape(values[2])
	if err != nil {
		return err
	}
	superleaf := &Superleaf{ID: SuperleafID(id), Name: values[0], MSPID: mspID}
	group.Superleaves = append(group.Superleaves, superleaf)
	d.leafByID[id] = superleaf
	return nil
}

func (d *decoder) readNode(index int, words, portText string) error {
	id, values, err := d.readMember(index, words, "node.ID.name.NAME.superleaf.ID.cert.SHA256.address.HOST")
	if err != nil {
		return err
	}
	superleaf, err := parent(d.leafByID, kindSuperleaf, values[1])
	if err != nil {
		return err
	}
	certificate, found := d.certificates[strings.ToLower(values[2])]
	if !found {
		return errors.New("the BlockValidation policy has no IDENTITY principal whose certificate has this SHA-256 fingerprint; add the node to the policy, or correct the fingerprint")
	}
	host, err := unescape(values[3])
	if err != nil {
		return err
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return fmt.Errorf("port %s is out of range; choose from 1 to 65535", portText)
	}
	superleaf.Nodes = append(superleaf.Nodes, &Node{
		ID: NodeID(id), Name: values[0], Address: joinAddress(host, uint16(port)), Certificate: certificate,
	})
	return nil
}

func parent[T Group | Superleaf](known map[uint32]*T, kind, idText string) (*T, error) {
	id, err := parseID(idText)
	if err != nil {
		return nil, err
	}
	if known[id] == nil {
		return nil, fmt.Errorf("no line defines %s %d; add one or correct the ID", kind, id)
	}
	return known[id], nil
}
