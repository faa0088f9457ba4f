// Package lint holds the rules of style that golangci-lint has no check for. They run as tests, over
// every Go file of the module that is neither a test nor generated.
//
// A statement does one thing:
//
//   - An assignment has one value on its right. A swap, such as a, b = b, a, may have more.
//   - The header of an if or a switch may define variables with :=, and may run no other statement.
package lint
