package localconfig

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/viper"
	"go.yaml.in/yaml/v3"

	"github.com/rcanopus/rcanopus/internal/textfile"
)

const (
	maxFileBytes = 1 << 20
	envPrefix    = "ORDERER"
)

// Find returns the path of orderer.yaml, from the folders that Fabric searches.
func Find() (string, error) {
	dirs := []string{".", "/etc/hyperledger/fabric"}
	if dir := os.Getenv("FABRIC_CFG_PATH"); dir != "" {
		if info, err := os.Stat(dir); err != nil || !info.IsDir() {
			return "", fmt.Errorf("variable FABRIC_CFG_PATH: %q is not a folder that this user can open; name the folder that holds orderer.yaml", dir)
		}
		dirs = slices.Insert(dirs, 0, dir)
	}
	for _, dir := range dirs {
		for _, name := range []string{"orderer.yaml", "orderer.yml"} {
			path := filepath.Join(dir, name)
			if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
				return filepath.Abs(path)
			}
		}
	}
	return "", fmt.Errorf("there is no orderer.yaml in any of %q; set FABRIC_CFG_PATH to the folder that holds it", dirs)
}

// Load reads a config file, and the variables that override it.
func Load(path string) (*Config, error) {
	text, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return nil, err
	}
	return fromText(path, text)
}

func fromText(path string, text []byte) (*Config, error) {
	c := defaults()
	c.File = path
	settings := c.settings()
	file, err := parse(text, settings)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	// Viper gets the file's values as nodes, which keep their line and their
	// spelling: a PIN of 0123 is no number.
	layers := viper.New()
	for key, node := range file.values {
		layers.SetDefault(key, node)
	}
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		// Under AutomaticEnv, a variable such as ORDERER_GENERAL_TLS would hide that whole section of the file.
		layers.MustBindEnv(key, variable(key))
		var node *yaml.Node
		switch value := layers.Get(key).(type) {
		case string:
			node, c.origins[key] = &yaml.Node{Kind: yaml.ScalarNode, Value: value}, "variable "+variable(key)
		case *yaml.Node:
			node, c.origins[key] = value, fmt.Sprintf("%q: line %d", path, value.Line)
		}
		if node == nil || isEmpty(node) {
			continue
		}
		if err := settings[key](node); err != nil {
			return nil, c.Blame(key, err)
		}
	}
	c.Ignored = append(file.ignored, ignoredVariables(settings)...)
	slices.Sort(c.Ignored)
	c.Ignored = slices.Compact(c.Ignored)
	c.anchorPaths()
	if err := c.check(); err != nil {
		return nil, err
	}
	return c, nil
}

func variable(key string) string {
	return envPrefix + "_" + strings.ToUpper(strings.ReplaceAll(key, ".", "_"))
}

func ignoredVariables(settings map[string]setter) []string {
	read := map[string]bool{}
	for key := range settings {
		read[variable(key)] = true
	}
	var ignored []string
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, envPrefix+"_") && !read[name] {
			ignored = append(ignored, fmt.Sprintf("%.200q", name))
		}
	}
	return ignored
}

// anchorPaths starts at the file's folder those relative paths that Fabric starts there.
func (c *Config) anchorPaths() {
	g := &c.General
	paths := []*string{&g.LocalMSPDir, &g.TLS.Certificate, &g.TLS.PrivateKey, &g.Cluster.ClientCertificate, &g.Cluster.ClientPrivateKey, &c.LedgerLocation}
	for _, files := range [][]string{g.TLS.ClientRootCAs, g.Cluster.RootCAs} {
		for i := range files {
			paths = append(paths, &files[i])
		}
	}
	for _, path := range paths {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(filepath.Dir(c.File), *path)
		}
	}
}

// check refuses settings that do not fit together.
func (c *Config) check() error {
	cluster := c.General.Cluster
	listener := []bool{cluster.ListenAddress != "", cluster.ListenPort != 0, cluster.ServerCertificate != "", cluster.ServerPrivateKey != ""}
	switch {
	case c.General.BootstrapMethod != "none":
		return c.Blame("General.BootstrapMethod", errors.New("there is no system channel to start from; write none, and join channels with osnadmin"))
	case slices.Contains(listener, true) && slices.Contains(listener, false):
		return c.Blame("General.Cluster", errors.New("a separate listener needs ListenAddress, ListenPort, ServerCertificate and ServerPrivateKey; set all four or none"))
	case (cluster.ClientCertificate == "") != (cluster.ClientPrivateKey == ""):
		return c.Blame("General.Cluster", errors.New("ClientCertificate and ClientPrivateKey go together; set both or neither"))
	case c.Admin.TLS.Enabled && !c.Admin.TLS.ClientAuthRequired:
		return c.Blame("Admin.TLS.ClientAuthRequired", errors.New("whoever reaches the admin port could remove channels; set it to true"))
	case c.Admin.TLS.Enabled && len(c.Admin.TLS.ClientRootCAs) == 0:
		return c.Blame("Admin.TLS.ClientRootCAs", errors.New("no admin could connect; list the CAs of the admins' TLS certificates"))
	}
	return nil
}
