interface Props {
  label: string;
  tabs: Record<string, string>;
  chosen: string;
  onChoose: (tab: string) => void;
}

export function Tabs({ label, tabs, chosen, onChoose }: Props) {
  return (
    <nav className="tabs" aria-label={label}>
      {Object.entries(tabs).map(([tab, text]) => (
        <button key={tab} type="button" aria-current={tab === chosen} onClick={() => onChoose(tab)}>
          {text}
        </button>
      ))}
    </nav>
  );
}
