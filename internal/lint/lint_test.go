package lint

import (
	"go/ast"
	"go/format"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const moduleRoot = "../.."

const (
	severalValues = "this assigns several values; give each a statement of its own, and mind that a tuple reads all before it writes any"
	busyHeader    = "the header of an if or a switch may only define variables with :=; move this statement before it"
)

type finding struct {
	position token.Position
	message  string
}

// check returns the statements of a file that break a rule. A generated file has none.
func check(t *testing.T, name string, source []byte) []finding {
	t.Helper()
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, name, source, parser.ParseComments|parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	if ast.IsGenerated(file) {
		return nil
	}
	var findings []finding
	for node := range ast.Preorder(file) {
		if header := initStatement(node); header != nil && !isDefinition(header) {
			findings = append(findings, finding{files.Position(header.Pos()), busyHeader})
		}
		if assignment, ok := node.(*ast.AssignStmt); ok && len(assignment.Rhs) > 1 && !isSwap(t, assignment) {
			findings = append(findings, finding{files.Position(assignment.Pos()), severalValues})
		}
	}
	return findings
}

// initStatement returns the statement in the header of an if or a switch, or nil.
func initStatement(node ast.Node) ast.Stmt {
	switch node := node.(type) {
	case *ast.IfStmt:
		return node.Init
	case *ast.SwitchStmt:
		return node.Init
	case *ast.TypeSwitchStmt:
		return node.Init
	}
	return nil
}

func isDefinition(statement ast.Stmt) bool {
	assignment, ok := statement.(*ast.AssignStmt)
	return ok && assignment.Tok == token.DEFINE
}

// isSwap reports whether the right side of an assignment is a permutation of its left.
func isSwap(t *testing.T, assignment *ast.AssignStmt) bool {
	t.Helper()
	return slices.Equal(sortedTexts(t, assignment.Lhs), sortedTexts(t, assignment.Rhs))
}

func sortedTexts(t *testing.T, expressions []ast.Expr) []string {
	t.Helper()
	var texts []string
	for _, expression := range expressions {
		var text strings.Builder
		if err := format.Node(&text, token.NewFileSet(), expression); err != nil {
			t.Fatal(err)
		}
		texts = append(texts, text.String())
	}
	slices.Sort(texts)
	return texts
}

// ignoredByGo reports whether the go command leaves out a file or a folder of this name.
func ignoredByGo(name string) bool {
	return name == "testdata" || strings.HasPrefix(name, ".") || strings.HasPrefix(name, "_")
}

func TestEachStatementDoesOneThing(t *testing.T) {
	if _, err := os.Stat(filepath.Join(moduleRoot, "go.mod")); err != nil {
		t.Fatalf("moduleRoot is not the root of the module: %v", err)
	}
	module := os.DirFS(moduleRoot)
	err := fs.WalkDir(module, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		if entry.IsDir() && ignoredByGo(entry.Name()) {
			return fs.SkipDir
		}
		isSource := strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go")
		if entry.IsDir() || !isSource || ignoredByGo(entry.Name()) {
			return nil
		}
		source, err := fs.ReadFile(module, name)
		if err != nil {
			return err
		}
		for _, f := range check(t, name, source) {
			t.Errorf("%v: %s", f.position, f.message)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestCheckOnSnippets(t *testing.T) {
	for snippet, want := range map[string][]string{
		"a = 1":                              nil,
		"a, b := f()":                        nil,
		"x, ok := m[k]":                      nil,
		"a, b = b, a":                        nil,
		"a, b, c = b, c, a":                  nil,
		"s[i], s[i+1] = s[i+1], s[i]":        nil,
		"if err := f(); err != nil {}":       nil,
		"switch x := f(); {}":                nil,
		"switch x := y.(type) {}":            nil,
		"for i = 0; i < n; i++ {}":           nil,
		"a, b = 1, 2":                        {severalValues},
		"a, b := f(), g()":                   {severalValues},
		"a, b = b+1, a":                      {severalValues},
		"a, b = a, a":                        {severalValues},
		"for i, j := 0, n; i < j; i++ {}":    {severalValues},
		"if a, b := 1, 2; a < b {}":          {severalValues},
		"f(func() { a, b = 1, 2 })":          {severalValues},
		"if err = f(); err != nil {}":        {busyHeader},
		"if n += 2; n > 0 {}":                {busyHeader},
		"if n++; n > 0 {}":                   {busyHeader},
		"if f(); ok {}":                      {busyHeader},
		"if c <- 1; ok {}":                   {busyHeader},
		"if ok {} else if n++; n > 0 {}":     {busyHeader},
		"switch n++; {}":                     {busyHeader},
		"switch f(); x := y.(type) {}":       {busyHeader},
		"if a, b = b, a; a < b {}":           {busyHeader},
		"if a, b = f(), g(); a < b { h(a) }": {busyHeader, severalValues},
	} {
		var got []string
		for _, f := range check(t, "snippet.go", []byte("package p\nfunc _() {\n"+snippet+"\n}")) {
			got = append(got, f.message)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", snippet, got, want)
		}
	}
}

func TestCheckSparesGeneratedFiles(t *testing.T) {
	const source = "// Code generated by bpf2go; DO NOT EDIT.\n\npackage p\nfunc _() { a, b = 1, 2 }"
	if findings := check(t, "generated.go", []byte(source)); len(findings) > 0 {
		t.Errorf("got %v, want none", findings)
	}
}
