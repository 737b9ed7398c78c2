interface Props {
  label: string;
  tabs: Record<string, string>;
  selected: string;
  onSelect: (tab: string) => void;
}

export function Tabs({ label, tabs, selected, onSelect }: Props) {
  return (
    <nav className="tabs" aria-label={label}>
      {Object.entries(tabs).map(([tab, text]) => (
        <button
          key={tab}
          type="button"
          aria-current={tab === selected}
          onClick={() => onSelect(tab)}
        >
          {text}
        </button>
      ))}
    </nav>
  );
}
