package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"

	"github.com/udptund/udptund/internal/lab"
)

// recipe is the text under one heading of the manual.
type recipe struct {
	t          *testing.T
	name, text string
}

func recipeAt(t *testing.T, page, heading string) recipe {
	t.Helper()
	content, err := os.ReadFile("../docs/" + page)
	must(t, err)
	_, text, _ := strings.Cut(string(content), "# "+heading+"\n")
	text, _, _ = strings.Cut(text, "\n## ")
	return recipe{t, page + ", " + heading, text}
}

// block returns one of its code blocks in a language, counting from 0.
func (r recipe) block(language string, index int) string {
	r.t.Helper()
	blocks := strings.Split(r.text, "```"+language+"\n")[1:]
	if index >= len(blocks) {
		r.t.Fatalf("%s has %d blocks of %s", r.name, len(blocks), language)
	}
	text, _, _ := strings.Cut(blocks[index], "```")
	return text
}

// config is the option that replaces the tunnels with those of a block of TOML.
func (r recipe) config(index int) lab.Option {
	return func(c *lab.Config) {
		c.Tunnels = nil
		_, err := toml.Decode(r.block("toml", index), c)
		must(r.t, err)
	}
}
