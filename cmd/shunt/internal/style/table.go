package style

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

const (
	gap = 2
	// detailIndent is that of a row's details, and the least of a cell that is moved left.
	detailIndent = 4
	// narrowestList is the least room in which a list is worth showing.
	narrowestList = 12
	// itemBreak is a character that Safe text does not have.
	itemBreak = "\x00"
)

// Column describes one of a Table. One with no text in any row takes no room.
type Column struct {
	Heading string
	Right   bool
	// Rank is 0 for a column that is always shown. The others are shown if there is room, the lowest rank first.
	Rank int
	// Spills lets a cell run over the next columns, whose cells then move down a line. No text is lost.
	Spills bool
	// List says that the cells are made by List. Of each, only the items that fit are shown.
	List bool
}

// List makes a cell of some items.
func List(items []string) string { return strings.Join(items, itemBreak) }

// Row is the cells of a line, which may be painted. Their text must be Safe.
type Row struct {
	Cells []string
	// Title goes above the cells, and Details below. Both are free of the columns.
	Title   string
	Details []string
}

// Table lines up rows, within a width if it must, and cuts no name.
type Table struct {
	Style
	Columns    []Column
	Rows       []Row
	NoHeadings bool
}

// Add appends a row.
func (t *Table) Add(cells ...string) { t.Rows = append(t.Rows, Row{Cells: cells}) }

// Width returns the columns that it takes with everything in line.
func (t *Table) Width() int { return total(t.layOut(0)) }

// Shown counts the Columns that there is room for.
func (t *Table) Shown(columns int) int {
	return len(slices.DeleteFunc(t.layOut(columns), func(width int) bool { return width == 0 }))
}

// Lines lays it out in some columns, or with 0 in as many as it takes.
func (t *Table) Lines(columns int) (lines []string) {
	widths := t.layOut(columns)
	if columns == 0 {
		columns = 1 << 30
	}
	if !t.NoHeadings && slices.ContainsFunc(t.Columns, func(c Column) bool { return c.Heading != "" }) {
		var headings []string
		for _, c := range t.Columns {
			headings = append(headings, t.Bold(c.Heading))
		}
		lines = t.place(headings, widths, columns)
	}
	above := ""
	for _, row := range t.Rows {
		if row.Title != "" {
			lines, above = append(lines, Wrap(row.Title, columns)...), ""
		}
		// A name that has a line to itself stands for all of its rows.
		cells := slices.Clone(row.Cells)
		if cells[0] == above && Width(above) > widths[0] {
			cells[0] = ""
		}
		above = cmp.Or(cells[0], above)
		lines = append(lines, t.place(cells, widths, columns)...)
		for _, detail := range row.Details {
			for _, line := range Wrap(detail, columns-detailIndent) {
				lines = append(lines, strings.Repeat(" ", detailIndent)+line)
			}
		}
	}
	return lines
}

func total(widths []int) (sum int) {
	for _, width := range widths {
		if width > 0 {
			sum += width + gap
		}
	}
	return max(0, sum-gap)
}

// steps returns the widths that are worth giving a column, widest first.
func (t *Table) steps(column int) []int {
	least, steps := Width(t.Columns[column].Heading), []int{}
	for _, row := range t.Rows {
		if column < len(row.Cells) && row.Cells[column] != "" {
			steps = append(steps, max(least, Width(row.Cells[column])))
		}
	}
	if len(steps) == 0 {
		return []int{0}
	}
	if steps = append(steps, max(least, 1)); !t.Columns[column].Spills {
		return []int{slices.Max(steps)}
	}
	slices.Sort(steps)
	slices.Reverse(steps)
	return slices.Compact(steps)
}

// layOut returns the width of each column, which is 0 for one that is not shown.
func (t *Table) layOut(columns int) []int {
	widths, steps := make([]int, len(t.Columns)), make([][]int, len(t.Columns))
	var optional []int
	for i, c := range t.Columns {
		if steps[i] = t.steps(i); c.Rank == 0 || columns == 0 {
			widths[i] = steps[i][0]
		} else {
			optional = append(optional, i)
		}
	}
	for columns > 0 && total(widths) > columns {
		// The last column gives way last, as its cells have no others to run over.
		widest := -1
		for i := range widths {
			if widths[i] > 0 && len(steps[i]) > 1 && (widest < 0 || widths[i] > widths[widest] && total(widths[i+1:]) > 0) {
				widest = i
			}
		}
		if widest < 0 {
			break
		}
		steps[widest] = steps[widest][1:]
		widths[widest] = steps[widest][0]
	}
	slices.SortStableFunc(optional, func(a, b int) int { return t.Columns[a].Rank - t.Columns[b].Rank })
	for _, i := range optional {
		want, isList := steps[i][0], t.Columns[i].List
		if isList {
			want = min(want, t.firstItemWidth(i))
		}
		if room := columns - total(widths) - gap; want <= room || isList && room >= narrowestList {
			widths[i] = min(want, room)
		}
	}
	// The further items of a list get only the room that no column wants.
	for _, i := range optional {
		if t.Columns[i].List && widths[i] > 0 {
			widths[i] = min(steps[i][0], widths[i]+columns-total(widths))
		}
	}
	return widths
}

// firstItemWidth is the room in which each cell of a list shows one item, and counts the rest.
func (t *Table) firstItemWidth(column int) int {
	width := narrowestList
	for _, row := range t.Rows {
		if column < len(row.Cells) {
			items := strings.Split(row.Cells[column], itemBreak)
			width = max(width, Width(fmt.Sprintf("%s,+%d", items[0], len(items)-1)))
		}
	}
	return width
}

// place returns the lines of one row.
func (t *Table) place(cells []string, widths []int, columns int) (lines []string) {
	line, next := "", 0
	for i, cell := range cells {
		if widths[i] == 0 {
			continue
		}
		start := next
		if next += widths[i] + gap; t.Columns[i].List {
			cell = FirstItems(strings.Split(cell, itemBreak), widths[i])
		}
		if cell == "" {
			continue
		}
		if t.Columns[i].Right {
			start += widths[i] - Width(cell)
		}
		pieces := []string{cell}
		if start+Width(cell) > columns {
			longest := slices.MaxFunc(strings.Split(cell, " "), func(a, b string) int { return Width(a) - Width(b) })
			if start+Width(longest) > columns {
				start = max(min(start, detailIndent), columns-Width(cell))
			}
			pieces = Wrap(cell, columns-start)
		}
		for n, piece := range pieces {
			if line != "" && (n > 0 || Width(line)+gap > start) {
				lines, line = append(lines, line), ""
			}
			line = Pad(line, start) + piece
		}
	}
	return append(lines, strings.TrimRight(line, " "))
}
