package merkle

import (
	"encoding/hex"
	"testing"
)

// The leaves and roots are Certificate Transparency's test vectors for RFC 6962.
func TestRootMatchesRFC6962(t *testing.T) {
	var leaves [][]byte
	for _, text := range []string{"", "00", "10", "2021", "3031", "40414243", "5051525354555657", "606162636465666768696a6b6c6d6e6f"} {
		leaf, err := hex.DecodeString(text)
		if err != nil {
			t.Fatal(err)
		}
		leaves = append(leaves, leaf)
	}
	for count, want := range map[int]string{
		0: "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
		1: "6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d",
		3: "aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77",
		5: "4e3bbb1f7b478dcfe71fb631631519a3bca12c9aefca1612bfce4c13a86264d4",
		8: "5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328",
	} {
		if root := Root(leaves[:count]); hex.EncodeToString(root[:]) != want {
			t.Errorf("root of %d leaves is %x, want %s", count, root, want)
		}
	}
}

func TestStreamGivesTheSameRoot(t *testing.T) {
	var stream Stream
	var items [][]byte
	for count := range 70 {
		if stream.Root() != Root(items) {
			t.Fatalf("the roots of %d items differ", count)
		}
		items = append(items, []byte{byte(count)})
		stream.Add(items[count])
	}
}
