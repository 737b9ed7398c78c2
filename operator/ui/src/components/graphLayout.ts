import dagre from "@dagrejs/dagre";

export const NODE_WIDTH = 176;
export const NODE_HEIGHT = 50;

interface Point {
  x: number;
  y: number;
}

/** Places steps from left to right. Returns each one's centre, and an SVG path for each edge. */
export function layOut(steps: { name: string; depends: string[] }[]) {
  // Nodes are numbered, because a step may have a name such as "constructor".
  const nodeIds = new Map(steps.map(({ name }, index) => [name, String(index)]));
  const graph = new dagre.graphlib.Graph();
  graph.setGraph({ rankdir: "LR", nodesep: 14, ranksep: 44, marginx: 16, marginy: 16 });
  for (const nodeId of nodeIds.values()) {
    graph.setNode(nodeId, { width: NODE_WIDTH, height: NODE_HEIGHT });
  }
  for (const [index, step] of steps.entries()) {
    for (const dependency of step.depends) {
      const dependencyId = nodeIds.get(dependency);
      if (dependencyId) graph.setEdge(dependencyId, String(index), {});
    }
  }
  dagre.layout(graph);

  const edgePaths = graph.edges().map((edge) => {
    const innerPoints: Point[] = graph.edge(edge).points.slice(1, -1);
    // Every second of dagre's points lies in a column that the edge passes through.
    const waypoints = innerPoints.filter((_, index) => index % 2 === 1);
    return edgePath(graph.node(edge.v), waypoints, graph.node(edge.w));
  });
  const centres: Point[] = steps.map((_, index) => graph.node(String(index)));
  const { width = 0, height = 0 } = graph.graph();
  return { width, height, edgePaths, centres };
}

/** Returns a path that curves between columns, and runs straight through those on its way. */
function edgePath(source: Point, waypoints: Point[], target: Point): string {
  let pen = { x: source.x + NODE_WIDTH / 2, y: source.y };
  let path = `M${pen.x} ${pen.y}`;
  for (const point of [...waypoints, target]) {
    const left = point.x - NODE_WIDTH / 2;
    const middle = (pen.x + left) / 2;
    path += `C${middle} ${pen.y} ${middle} ${point.y} ${left} ${point.y}`;
    pen = { x: point.x + NODE_WIDTH / 2, y: point.y };
    if (point !== target) path += `H${pen.x}`;
  }
  return path;
}
