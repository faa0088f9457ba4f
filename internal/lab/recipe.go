package lab

import (
	"os"
	"strings"

	"github.com/BurntSushi/toml"
)

// Recipe is the text under one heading of the manual.
type Recipe struct {
	Text string
	t    T
	name string
}

// RecipeAt reads one from a page.
func RecipeAt(t T, page, heading string) Recipe {
	t.Helper()
	content, err := os.ReadFile(page)
	if err != nil {
		t.Fatalf("read the manual: %v", err)
	}
	_, text, _ := strings.Cut(string(content), "# "+heading+"\n")
	text, _, _ = strings.Cut(text, "\n## ")
	return Recipe{text, t, page + ", " + heading}
}

// Block returns one of its code blocks in a language, counting from 0.
func (r Recipe) Block(language string, index int) string {
	r.t.Helper()
	blocks := strings.Split(r.Text, "```"+language+"\n")[1:]
	if index >= len(blocks) {
		r.t.Fatalf("%s has %d blocks of %s", r.name, len(blocks), language)
	}
	text, _, _ := strings.Cut(blocks[index], "```")
	return text
}

// Config is the option that replaces the tunnels with those of a block of TOML.
func (r Recipe) Config(index int) Option {
	return func(c *Config) {
		c.Tunnels = nil
		if _, err := toml.Decode(r.Block("toml", index), c); err != nil {
			r.t.Fatalf("%s: %v", r.name, err)
		}
	}
}
